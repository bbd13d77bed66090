import { accessKind } from '../../core/access.ts';

export interface FileAccess {
  readonly dir: string;
  readonly engine: 'session' | 'lease';
}

export const FILE_ACCESS = accessKind<FileAccess>('file');
