const assert = require('node:assert/strict');

const load = process.argv[2] === 'import' ? (name) => import(name) : require;

// With no driver installed, none of these addresses is ever dialled.
const drivers = {
  'postgres://127.0.0.1:1/db': 'pg',
  'mysql://127.0.0.1:1/db': 'mysql2',
  'sqlserver://user:secret@127.0.0.1:1/db': 'mssql',
  'oracle://user:secret@127.0.0.1:1/db': 'oracledb',
  'redis://127.0.0.1:1': '(io)?redis',
  'mongodb://127.0.0.1:1/db': 'mongodb',
  'dynamodb://locks?region=us-east-1&endpoint=http://127.0.0.1:1': '@aws-sdk/client-dynamodb',
  's3://locks?region=us-east-1&endpoint=http://127.0.0.1:1': '@aws-sdk/client-s3',
  'azblob://locks': '@azure/storage-blob',
  'zookeeper://127.0.0.1:1': 'node-zookeeper-client',
};
process.env.AZURE_STORAGE_CONNECTION_STRING =
  'DefaultEndpointsProtocol=http;AccountName=a;AccountKey=YQ==;BlobEndpoint=http://127.0.0.1:1/a';

async function main() {
  const { connect } = await load('holdfast');
  for (const [url, driver] of Object.entries(drivers)) {
    await assert.rejects(connect(url), { name: 'LockError', message: RegExp(`npm install ${driver}`) }, url);
  }
  console.log('ok');
}

main();
