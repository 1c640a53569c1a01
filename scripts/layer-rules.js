// ESLint rules that hold the source to the layers of docs/architecture.md. Type imports count like any other.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import ts from 'typescript';

/** Top to bottom. A folder imports from the rows below its own. */
const LAYERS = [
  ['cli'],
  ['replay'],
  ['src/server', 'src/host'],
  ['src/frontend'],
  ['src/engine'],
  ['src/store', 'src/backing'],
  ['src/policy'],
  ['raid', 'src/net'],
  ['src/linux'],
  ['src/block'],
  ['src/base'],
];

/** Lower folders that a layer must not know either: front ends know no caching, and a policy does no I/O. */
const HIDDEN = {
  'src/frontend': ['src/engine', 'src/store', 'src/backing', 'src/policy'],
  'src/policy': ['raid', 'src/net', 'src/linux'],
};

/** Folders that show the rest of the source their top level alone. */
const WALLED = ['src/store'];

const isWithin = (path, folder) => path === folder || path.startsWith(`${folder}/`);
const layerOf = (file) => LAYERS.flat().find((folder) => isWithin(file, folder));
const rowOf = (layer) => LAYERS.findIndex((row) => row.includes(layer));

function layerFault(file, target) {
  const [from, to] = [layerOf(file), layerOf(target)];
  if (from === to) return undefined;
  if (WALLED.includes(to) && dirname(target) !== to) return `Only ${to}/ may import from its subfolders`;
  if (from === undefined) return undefined;
  const allowed = to !== undefined && rowOf(to) > rowOf(from) && !HIDDEN[from]?.includes(to);
  return allowed ? undefined : `${from}/ may not import ${to ?? target}`;
}

/** The two folders that an import joins, just below the one that holds both. A file there stands for that folder. */
function foldersJoined(file, target) {
  const [from, to] = [file, target].map((path) => dirname(path).split('/'));
  let depth = 0;
  while (depth < from.length && from[depth] === to[depth]) depth++;
  return [from, to].map((names) => names.slice(0, depth + 1).join('/'));
}

const targetOf = (root, file, specifier) =>
  specifier.startsWith('.') ? relative(root, resolve(root, dirname(file), specifier)) : undefined;

const joinsByRoot = new Map();

/** For each pair of folders, one file of the first that imports from the second. */
function allJoins(root) {
  if (joinsByRoot.has(root)) return joinsByRoot.get(root);
  const joins = new Map();
  for (const top of new Set(LAYERS.flat().map((folder) => folder.split('/')[0]))) {
    for (const name of readdirSync(join(root, top), { recursive: true }).filter((each) => each.endsWith('.ts'))) {
      const file = join(top, name);
      for (const { fileName } of ts.preProcessFile(readFileSync(join(root, file), 'utf8')).importedFiles) {
        const target = targetOf(root, file, fileName);
        if (target) joins.set(foldersJoined(file, target).join(' '), file);
      }
    }
  }
  return joinsByRoot.set(root, joins).get(root);
}

function cycleFault(file, target, root) {
  const [from, to] = foldersJoined(file, target);
  // `src/` and `raid/` interleave in the layers, which already order what lies in them.
  if (from === to || layerOf(file) !== layerOf(target)) return undefined;
  const back = allJoins(root).get(`${to} ${from}`);
  return back && `${from}/ and ${to}/ import each other (see ${back})`;
}

const importRule = (findFault) => ({
  meta: { type: 'problem' },
  create(context) {
    const file = relative(context.cwd, context.filename);
    const check = (node) => {
      const specifier = (node.source ?? node.argument?.literal)?.value;
      const target = typeof specifier === 'string' && targetOf(context.cwd, file, specifier);
      const fault = target && findFault(file, target, context.cwd);
      if (fault) context.report({ node, message: `${fault}: see docs/architecture.md.` });
    };
    return { 'ImportDeclaration, ImportExpression, TSImportType, ExportAllDeclaration, ExportNamedDeclaration': check };
  },
});

export default { rules: { downward: importRule(layerFault), 'no-cycle': importRule(cycleFault) } };
