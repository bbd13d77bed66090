import { file } from 'holdfast/file';

export const backend = (url) => file({ url });
