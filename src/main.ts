#!/usr/bin/env node
import { report } from './cli/failures.js';
import { createProgram } from './cli/program.js';

createProgram()
  .parseAsync()
  .catch((error: unknown) => process.exit(report(error)));
