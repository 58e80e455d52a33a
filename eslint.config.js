import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { layerRules } from './scripts/layers.js';

export default defineConfig(
  { ignores: ['dist', '.hopgate', 'test/.output', 'src/client/openapi.ts'] },
  js.configs.recommended,
  { files: ['**/*.js'], languageOptions: { globals: globals.node } },
  { files: ['**/*.{ts,tsx}'], extends: [typescript.configs.recommended] },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      'no-restricted-syntax': [
        'error',
        {
          selector: 'ReturnStatement > UnaryExpression[operator="void"]',
          message: 'Put the call and the return on separate lines.',
        },
        {
          selector: 'MemberExpression[object.type="MetaProperty"][property.name!="resolve"]',
          message: "The bundle moves this file. Find another with import.meta.resolve('#dist/…').",
        },
        {
          selector: ':not(ExpressionStatement, ArrowFunctionExpression, ForStatement) > AssignmentExpression',
          message: 'Give the assignment a line of its own.',
        },
      ],
    },
  },
  layerRules,
);
