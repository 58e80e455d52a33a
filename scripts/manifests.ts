// Usage: npm run manifests
// Copies the version from package.json to the manifests and the docs, and renders k8s/hopgate.yaml. Requires kubectl.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { renderKustomization } from '../test/support/kustomize.js';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

function setVersion(path, pattern) {
  writeFileSync(path, readFileSync(path, 'utf8').replace(pattern, version));
}

setVersion('k8s/base/kustomization.yaml', /(?<=newTag: ).*/);
const pages = readdirSync('docs', { recursive: true }).filter((file) => file.endsWith('.md'));
for (const path of ['README.md', ...pages.map((page) => `docs/${page}`)])
  setVersion(path, /(?<=\bhopgate[:-])\d+\.\d+\.\d+/g);

const heading = `# For kubectl apply -f. Create the Secret first, and set the image: see docs/guides/deployment.md.
# Made from k8s/base by: npm run manifests
`;
writeFileSync('k8s/hopgate.yaml', heading + renderKustomization('.'));
