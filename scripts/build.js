import { setUp } from './setup.js';

// Also the `prepare` script, which npm runs in the middle of an install: it must not start another.
await setUp();
