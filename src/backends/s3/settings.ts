import { AWS_SETTINGS, readSdkConfig } from '../../kit/aws/client.ts';
import type { Config } from '../../kit/config.ts';
import { checkPattern, flag, text } from '../../kit/settings.ts';

export const SETTINGS = {
  bucket: text({ urlForm: 's3://BUCKET' }),
  prefix: text({ urlForm: 's3://BUCKET/PREFIX' }),
  forcePathStyle: flag({ isForConnecting: true, aliases: ['s3ForcePathStyle', 'use_path_style'] }),
  ...AWS_SETTINGS,
};

/** A prefix in a bucket, and how to reach it. */
export interface S3Target {
  readonly bucket: string;
  /** With its trailing slash. */
  readonly prefix: string;
  readonly sdkConfig: object;
}

export function configure({ settings, address }: Config<typeof SETTINGS>): S3Target {
  // Few servers other than Amazon's have a host name for each bucket.
  const { forcePathStyle = settings.endpoint !== undefined } = settings;
  const sdkConfig = { ...readSdkConfig(settings, address, 's3://BUCKET'), forcePathStyle };
  const bucket = checkPattern(
    settings.bucket ?? address?.hosts[0]?.host,
    'the bucket',
    /^[a-z\d][a-z\d.-]{1,61}[a-z\d]$/,
    '3 to 63 of a-z 0-9 . -',
  );
  const prefix = checkPattern(
    settings.prefix ?? (address?.path.slice(1) || 'holdfast'),
    'the prefix',
    /^(?=.{1,256}$)\.?[\w=-][\w.=-]*(\/\.?[\w=-][\w.=-]*)*\/?$/,
    'up to 256 of a-z A-Z 0-9 _ . = - in parts joined by /',
  ).replace(/\/?$/, '/');
  return { bucket, prefix, sdkConfig };
}
