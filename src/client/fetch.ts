/** The parts of a `Response` that the client uses. */
export interface FetchResponse {
  status: number;
  headers: { get(name: string): string | null };
  body: { getReader(): { read(): Promise<{ done?: boolean; value?: Uint8Array }> } } | null;
  text(): Promise<string>;
}

export interface FetchRequest {
  method: string;
  headers: [name: string, value: string][];
  body?: RequestInit['body'];
  signal: AbortSignal;
  redirect: 'manual';
}

/** The global `fetch`, or a function that works like it. */
export type Fetch = (url: string, request: FetchRequest) => Promise<FetchResponse>;
