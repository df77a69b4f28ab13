// A client on either TypeScript SDK, which work.py steers: a line in is an action, a line out its outcome.
import { createInterface } from "node:readline";

const given = JSON.parse(process.argv[2]);
const sdk =
  given.sdk === 1
    ? {
        ...(await import("@modelcontextprotocol/sdk/client/index.js")),
        ...(await import("@modelcontextprotocol/sdk/client/sse.js")),
        ...(await import("@modelcontextprotocol/sdk/client/streamableHttp.js")),
        ...(await import("@modelcontextprotocol/sdk/types.js")),
      }
    : await import("@modelcontextprotocol/client");

const received = [];
const resuming = { wanted: Promise.withResolvers(), allowed: Promise.withResolvers() };
let lastPost;

async function observedFetch(url, init) {
  const eventId = new Headers(init?.headers).get("last-event-id");
  if (eventId) {
    resuming.wanted.resolve(eventId);
    await resuming.allowed.promise;
  }
  const response = await fetch(url, init);
  if (init?.method === "POST" && typeof init.body === "string") {
    const refusal = response.ok ? undefined : await response.clone().json().catch(String);
    lastPost = { status: response.status, reason: refusal?.error?.data?.reason };
  }
  return response;
}

let { tokens } = given;
const authProvider = {
  redirectUrl: "http://127.0.0.1/callback",
  clientMetadata: {},
  clientInformation: () => ({ client_id: given.tokens.client_id }),
  tokens: () => tokens,
  saveTokens: (fresh) => void (tokens = fresh),
};
const credentials = tokens
  ? { authProvider }
  : { requestInit: { headers: { Authorization: `Bearer ${given.token}` } } };
const Transport = given.url.endsWith("/sse") ? sdk.SSEClientTransport : sdk.StreamableHTTPClientTransport;
const transport = new Transport(new URL(given.url), { ...credentials, fetch: observedFetch });
const negotiation = given.negotiate ? { versionNegotiation: { mode: "auto" } } : {};
const client = new sdk.Client(
  { name: "interop", version: "1" },
  { capabilities: { elicitation: { form: {} } }, ...negotiation },
);
client.setRequestHandler(given.sdk === 1 ? sdk.ElicitRequestSchema : "elicitation/create", () => ({
  action: "accept",
  content: { name: "Ada" },
}));
await client.connect(transport);
const deliver = transport.onmessage;
transport.onmessage = (message, extra) => {
  received.push(message);
  deliver(message, extra);
};

const textOf = (result) => result.content[0].text;
const callOf = (name, more) => ({ method: "tools/call", params: { name, arguments: {}, ...more } });
const tasks = client.experimental?.tasks;

const actions = {
  call: async (name) => textOf(await client.callTool({ name, arguments: {} })),
  received: () => received,

  // The client does not resume a stream until the test lets it.
  lastEventId: () => resuming.wanted.promise,
  resume: () => resuming.allowed.resolve(),

  beginRounds: async (name) =>
    (await client.request(callOf(name), { allowInputRequired: true })).requestState,
  async continueRounds(name, requestState) {
    const inputResponses = { who: { action: "accept", content: { name: "Ada" } } };
    return textOf(await client.request(callOf(name, { requestState, inputResponses })));
  },

  createTask: async (name) =>
    (await client.request(callOf(name), sdk.CreateTaskResultSchema, { task: {} })).task.taskId,
  getTask: (id) => tasks.getTask(id),
  getTaskResult: async (id) => textOf(await tasks.getTaskResult(id, sdk.CallToolResultSchema)),
  cancelTask: (id) => tasks.cancelTask(id),
  async listTasks(cursor) {
    const page = await tasks.listTasks(cursor);
    const rest = page.nextCursor ? await actions.listTasks(page.nextCursor) : [];
    return [...page.tasks.map((task) => task.taskId), ...rest];
  },
  async followTask(name) {
    const stream = tasks.callToolStream({ name, arguments: {} }, sdk.CallToolResultSchema, { task: {} });
    const { error, result } = (await Array.fromAsync(stream)).at(-1);
    if (error) throw error;
    return textOf(result);
  },
};

async function perform({ id, action, values }) {
  try {
    console.log(JSON.stringify({ id, value: await actions[action](...values) }));
  } catch (error) {
    const refused = { status: lastPost.status, reason: error.data?.reason ?? lastPost.reason };
    console.log(JSON.stringify({ id, error: { ...refused, message: error.message } }));
  }
}

createInterface({ input: process.stdin }).on("line", (line) => perform(JSON.parse(line)));
