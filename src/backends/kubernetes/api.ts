import { accessKind } from '../../core/access.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { type ErrorRule, permanent } from '../../kit/errors.ts';
import { HttpClient, type HttpRequest, type LineListener, type LineStream } from '../../kit/http.ts';
import type { StoreAccess } from '../../kit/store/define.ts';
import { readTextFile } from '../../kit/tls.ts';
import { printable } from '../../util/text.ts';
import { type Cluster, type ClusterTarget, findCluster } from './cluster.ts';

export type KubernetesAccess = StoreAccess<ClusterTarget, LeaseApi>;
export const KUBERNETES_ACCESS = accessKind<KubernetesAccess>('kubernetes');

/** @see https://kubernetes.io/docs/reference/kubernetes-api/cluster-resources/lease-v1/ */
export interface Lease {
  readonly metadata: {
    readonly name: string;
    readonly uid?: string | undefined;
    readonly resourceVersion?: string | undefined;
    readonly labels?: Readonly<Record<string, string>>;
    readonly annotations?: Readonly<Record<string, string | undefined>>;
    readonly managedFields?: readonly { readonly time?: string }[];
  };
  readonly spec?: {
    readonly holderIdentity?: string;
    readonly leaseDurationSeconds?: number;
    readonly acquireTime?: string;
    readonly renewTime?: string;
    readonly leaseTransitions?: number;
  };
}

export interface Answer<T> {
  /** Absent if the Lease is missing, or the request's condition failed. */
  readonly value: T | undefined;
  /** The server's clock. */
  readonly now: number;
}

/** The Leases of one namespace. */
export class LeaseApi {
  readonly cluster: Cluster;
  readonly #http: HttpClient;
  readonly #root: string;
  readonly #leases: string;

  constructor(cluster: Cluster, http: HttpClient) {
    this.cluster = cluster;
    this.#http = http;
    this.#root = cluster.server.pathname.replace(/\/$/, '');
    this.#leases = `/apis/coordination.k8s.io/v1/namespaces/${cluster.namespace}/leases`;
  }

  /** `suffix` is `/NAME`, a query, or empty. */
  leases<T = Lease>(method: string, suffix: string, signal: AbortSignal, body?: object): Promise<Answer<T>> {
    return this.send(method, this.#leases + suffix, signal, body);
  }

  /** Creates a Lease that has no `uid`. With one, replaces it: without it, a deleted Lease would be made again. */
  write(lease: Lease, signal: AbortSignal): Promise<Answer<Lease>> {
    const { name, uid } = lease.metadata;
    return this.leases(uid ? 'PUT' : 'POST', uid ? `/${name}` : '', signal, lease);
  }

  async send<T>(method: string, path: string, signal: AbortSignal, body?: object): Promise<Answer<T>> {
    const response = await this.#http.send(
      { ...this.#request(method, path), signal },
      body && JSON.stringify(body),
    );
    const { status } = response;
    const now = Date.parse(String(response.headers.date));
    const value = response.body.startsWith('{') ? JSON.parse(response.body) : undefined;
    if (status < 300 && value) return { value, now };
    if (status === 409 || (status === 404 && value?.details?.kind === 'leases'))
      return { value: undefined, now };
    const message = printable(String(value?.message ?? response.body).slice(0, 300));
    throw Object.assign(new Error(`HTTP ${status} ${message}`), { status, kind: value?.details?.kind });
  }

  watch(query: string, listener: LineListener): LineStream {
    const stream = this.#http.stream(this.#request('GET', `${this.#leases}?watch=1&${query}`), listener);
    stream.end();
    return stream;
  }

  #request(method: string, path: string): HttpRequest {
    const { tokenFile } = this.cluster;
    // The kubelet replaces a pod's token well before it expires.
    const token = tokenFile ? readTextFile(tokenFile, 'tokenFile').trim() : this.cluster.token;
    const headers = { 'content-type': 'application/json', 'user-agent': 'holdfast' };
    return {
      method,
      path: this.#root + path,
      headers: { ...headers, ...(token && { authorization: `Bearer ${token}` }) },
    };
  }
}

export async function connect(target: ClusterTarget, _: undefined, scope: ConnectScope): Promise<LeaseApi> {
  const cluster = await findCluster(target);
  const { protocol, hostname, port } = cluster.server;
  const isSecure = protocol === 'https:';
  const host = hostname.replace(/^\[|\]$/g, '');
  const http = new HttpClient(
    host,
    Number(port || (isSecure ? 443 : 80)),
    isSecure ? cluster.tls : undefined,
  );
  scope.onClose(() => http.close());
  // As in kubectl, a token never goes over plain HTTP.
  return new LeaseApi(isSecure ? cluster : { ...cluster, token: undefined, tokenFile: undefined }, http);
}

export const errors: readonly ErrorRule[] = [
  [
    ({ status }) => status === 401,
    permanent('Kubernetes refused the login; check the token or the certificate'),
  ],
  [
    ({ kind }) => kind === 'namespaces',
    permanent('the Kubernetes namespace does not exist; create it, or name another'),
  ],
  [
    ({ status }) => status === 403,
    permanent(
      'Kubernetes denied access to leases; apply the Role and the binding that `holdfast schema` prints',
    ),
  ],
  [
    /wrong version number|HTTP request to an HTTPS/,
    permanent('check whether the server is http:// or https://'),
  ],
  [({ status }) => /^(2|3|4(?!08|29))/.test(String(status)), permanent()],
];
