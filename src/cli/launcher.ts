#!/usr/bin/env node
// The installed command. Compiling the bundle is a quarter of a quick `run`, so on Node 22.8 and later the
// compiled code is cached. The cache must be switched on before the bundle is loaded, which is why this is a
// separate file.
// https://nodejs.org/api/module.html#module-compile-cache
import Module from 'node:module';
import { join } from 'node:path';

const { enableCompileCache } = Module as { enableCompileCache?: (folder: string) => unknown };
const { XDG_CACHE_HOME, LOCALAPPDATA, HOME } = process.env;
// Node's default is the shared temporary folder, where another user could plant code for root's cron job to load.
const userCache = XDG_CACHE_HOME || LOCALAPPDATA || (HOME && join(HOME, '.cache'));
if (userCache) enableCompileCache?.(join(userCache, 'holdfast'));

require(`${__dirname}/cli.bundle.cjs`);
