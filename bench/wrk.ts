import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { tiedToThisProcess } from '../test/support/programs.js';
import { scratchFile } from '../test/support/scratch.js';

/** Posts the same body to each path in rotation, and counts the successful responses. A 207 counts as a failure. */
export async function wrk({ url, paths, body, headers = {}, connections, seconds }) {
  const table = (entries) => `{${entries.join(',')}}`;
  const allHeaders = table(
    Object.entries({ 'Content-Type': 'application/json', ...headers }).map(([name, value]) => `["${name}"]="${value}"`),
  );
  const script = `
    local requests, at, threads = {}, 0, {}
    good = 0
    function setup(thread) table.insert(threads, thread) end
    function init()
      for i, path in ipairs(${table(paths.map((path) => `"${path}"`))}) do requests[i] = wrk.format("POST", path, ${allHeaders}, [==[${body}]==]) end
    end
    function request() at = at % #requests + 1 return requests[at] end
    function response(status) if status >= 200 and status <= 202 then good = good + 1 end end
    function done(summary, latency)
      print(string.format('{"count":%d,"answered":%d,"seconds":%f,"p50":%f,"p99":%f}', threads[1]:get("good"), summary.requests,
        summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
    end`;
  const words = [
    '-t1',
    `-c${connections}`,
    `-d${seconds}s`,
    '--timeout',
    '30s',
    '-s',
    scratchFile('post.lua', script),
    url,
  ];
  const result = JSON.parse(
    (await promisify(execFile)(...tiedToThisProcess(['wrk', ...words]))).stdout.trim().split('\n').at(-1),
  );
  if (result.count !== result.answered)
    console.error(`${result.answered - result.count} answers from ${url} were not 2xx, and do not count`);
  return result;
}
