import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, cpSync, openSync, readFileSync, realpathSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { readJson, root } from '../../../scripts/project.js';
import { cached } from './cache.ts';
import { afterExit, exec, tempFolder } from './process.ts';
import { condaInstall, program } from './programs.ts';

const WINDOWS_KOFFI = '@koromix/koffi-win32-x64';

/** A project with the built holdfast installed as on Windows, and Node for Windows to run it. */
export interface WindowsProject {
  readonly folder: string;
  /** Runs Node in the folder, to its end. */
  node(...args: string[]): Promise<{ status: number | null; output: string }>;
}

export async function windowsProject(): Promise<WindowsProject> {
  const wine = await program('wine');
  const node = join(await condaInstall('nodejs=22', 'win-64'), 'node.exe');
  const env = wineEnv(await ownPrefix(wine));
  afterExit('WINEPREFIX="$1" wineserver --kill', env.WINEPREFIX);
  const folder = await installHoldfast();
  return {
    folder,
    async node(...args) {
      // Under Wine, Node cannot write to a Unix pipe.
      const logFile = join(tempFolder('wine-output'), 'log');
      const log = openSync(logFile, 'a');
      const child = spawn(wine, [node, ...args], { cwd: folder, env, stdio: ['ignore', log, log] });
      closeSync(log);
      const [status] = await once(child, 'exit');
      return { status, output: readFileSync(logFile, 'utf8') };
    },
  };
}

/** The overrides keep Wine from offering to download .NET and a browser, and from adding to the desktop's menus. */
function wineEnv(prefix: string) {
  const { PATH, HOME } = process.env;
  const WINEDLLOVERRIDES = 'mscoree=;mshtml=;winemenubuilder.exe=';
  return { PATH, HOME, LANG: 'C.UTF-8', WINEPREFIX: prefix, WINEDEBUG: '-all', WINEDLLOVERRIDES };
}

/** A prefix is Wine's drive C: and registry. Making one is slow, so each run gets a copy of the first. */
async function ownPrefix(wine: string): Promise<string> {
  const version = /^wine-[\d.]+/m.exec(await exec(wine, ['--version']))?.[0];
  const original = await cached(`${version}-prefix`, async (folder) => {
    const options = { env: wineEnv(folder) };
    await exec(wine, ['wineboot', '--init'], options);
    // Node refuses to start on the Windows 7 that older Wines claim to be.
    await exec(wine, ['reg', 'add', 'HKCU\\Software\\Wine', '/v', 'Version', '/d', 'win10', '/f'], options);
    await exec('wineserver', ['--wait'], options);
  });
  const prefix = tempFolder('wine');
  // Nearly all of its 700 MB are in this folder, which the tests only read.
  const system = join(original, 'drive_c/windows');
  cpSync(original, prefix, { recursive: true, verbatimSymlinks: true, filter: (path) => path !== system });
  symlinkSync(system, join(prefix, 'drive_c/windows'));
  return prefix;
}

async function installHoldfast(): Promise<string> {
  const folder = tempFolder('windows-project');
  const copy = (from: string, to: string) =>
    cpSync(realpathSync(from), join(folder, 'node_modules', to), { recursive: true });
  for (const part of ['package.json', 'dist']) copy(join(root, part), `holdfast/${part}`);
  for (const name of ['koffi', ...Object.keys(readJson('package.json').dependencies)])
    copy(join(root, 'node_modules', name), name);
  copy(await windowsKoffi(), WINDOWS_KOFFI);
  return folder;
}

/** npm installs only this platform's binary of koffi. */
async function windowsKoffi(): Promise<string> {
  const { version } = readJson('node_modules/koffi/package.json');
  const folder = await cached(`koffi-win32-x64-${version}`, async (folder) => {
    const cwd = tempFolder('koffi');
    await exec('npm', ['pack', '--silent', `${WINDOWS_KOFFI}@${version}`], { cwd });
    await exec('tar', ['-xzf', `koromix-koffi-win32-x64-${version}.tgz`], { cwd });
    cpSync(join(cwd, 'package'), folder, { recursive: true });
  });
  return folder;
}
