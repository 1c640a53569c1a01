import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Top to bottom. A folder imports from its own row and the rows below it. */
const LAYERS = [
  ['cli'],
  ['replay'],
  ['raid'],
  ['src/nbd', 'src/iscsi', 'src/scsi'],
  ['src/control'],
  ['src/engine'],
  ['src/policy'],
  ['src/nvram', 'src/backing'],
  ['src/block'],
];

/** Lower folders that a layer must not know either: front ends know no caching, and a policy does no I/O. */
const CACHING = ['src/control', 'src/engine', 'src/policy', 'src/nvram', 'src/backing'];
const HIDDEN = {
  'src/nbd': CACHING,
  'src/iscsi': CACHING,
  'src/scsi': [...CACHING, 'src/iscsi'],
  'src/policy': ['src/nvram', 'src/backing'],
};

const layerRules = LAYERS.slice(1).flatMap((row, index) =>
  row.map((folder) => {
    const banned = [...LAYERS.slice(0, index + 1).flat(), ...(HIDDEN[folder] ?? [])];
    const names = banned.map((name) => name.replace('src/', '')).join('|');
    const pattern = {
      regex: `^(\\.\\./)+(src/)?(${names})/`,
      message: `${folder}/ may not import this layer: see docs/architecture.md.`,
    };
    return { files: [`${folder}/**/*.ts`], rules: { 'no-restricted-imports': ['error', { patterns: [pattern] }] } };
  }),
);

export default tseslint.config(
  { ignores: ['dist', 'build', '.demo'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }], eqeqeq: 'error' },
  },
  {
    files: ['index.ts', '{cli,replay,raid,src}/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
    },
  },
  layerRules,
);
