// Installs and builds whatever is missing or out of date. It needs nothing but Node, npm and a C++ toolchain.
import { chmodSync, existsSync, lstatSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fail, filesIn, step, whenChanged } from './steps.js';

const TSC = 'node_modules/typescript/bin/tsc';

const readJson = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined);

function findStalePackage() {
  const isStale = ([path, { version, optional, devOptional }]) =>
    path !== '' && !optional && !devOptional && readJson(join(path, 'package.json'))?.version !== version;
  return Object.entries(readJson('package-lock.json').packages).find(isStale)?.[0];
}

function installPackages() {
  const stale = findStalePackage();
  if (stale === undefined) return;
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) {
    // `npm ci` would empty the folder that the link leads to, which belongs to another checkout.
    return console.error(`${stale} differs from package-lock.json, but node_modules is a link: leaving it alone`);
  }
  console.error('Installing packages');
  step('npm', ['ci', '--include=dev', '--no-audit', '--no-fund'], 'the packages did not install: see the lines above');
}

function compile() {
  const { include, compilerOptions } = readJson('tsconfig.json');
  const sources = filesIn(...include).filter((file) => file.endsWith('.ts'));
  const outputs = sources
    .filter((file) => !file.endsWith('.d.ts'))
    .flatMap((file) => ['.js', '.d.ts'].map((ending) => join('dist', file.replace(/\.ts$/, ending))));
  // tsc leaves the output of a deleted source behind, where the program would still load it as a command.
  const wanted = new Set(outputs);
  for (const file of filesIn('dist')) if (/\.(js|d\.ts)$/.test(file) && !wanted.has(file)) rmSync(file);

  const inputs = ['tsconfig.json', ...filesIn('package-lock.json'), ...sources];
  whenChanged({ inputs, outputs, stamp: 'dist/sources.sha256' }, () => {
    const tsc = () => step(process.execPath, [TSC], 'the TypeScript did not compile: see the lines above');
    tsc();
    if (outputs.every(existsSync)) return;
    // Nor does it notice that an output was deleted.
    rmSync(compilerOptions.tsBuildInfoFile);
    tsc();
  });
  chmodSync(readJson('package.json').bin.hibachi, 0o755);
}

// As `prepare`, this runs inside an npm command that has settled what is installed.
if (process.env.npm_lifecycle_event !== 'prepare') installPackages();
await import('./build-addon.js');
if (existsSync(TSC)) compile();
else if (!existsSync('dist/cli/main.js')) fail('TypeScript is not installed: run "npm ci --include=dev"');
