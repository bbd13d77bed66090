// node webpack.cjs ENTRY FOLDER: writes FOLDER/main.js, minified, and prints webpack's warnings and errors.
const webpack = require('webpack');

const [entry, path] = process.argv.slice(2);
webpack({ mode: 'production', target: 'node', entry, output: { path } }, (error, stats) => {
  if (error) throw error;
  const { errors, warnings } = stats.toJson({ all: false, errors: true, warnings: true });
  for (const { message } of [...errors, ...warnings]) console.log(message.split('\n')[0]);
  process.exitCode = errors.length;
});
