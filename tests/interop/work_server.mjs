// An upstream on the TypeScript SDK: work_server.mjs (sessionless|sessions|sse) PORT.
// Its tools work until POST /finish. All callers share one task store and one event store.
import { randomUUID } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { InMemoryEventStore } from "@modelcontextprotocol/sdk/examples/shared/inMemoryEventStore.js";
import {
  InMemoryTaskMessageQueue,
  InMemoryTaskStore,
} from "@modelcontextprotocol/sdk/experimental/tasks/stores/in-memory.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import express from "express";

const [mode, port] = process.argv.slice(2);
const stores = { taskStore: new InMemoryTaskStore(), taskMessageQueue: new InMemoryTaskMessageQueue() };
const eventStore = new (class extends InMemoryEventStore {
  async storeEvent(stream, message) {
    const id = await super.storeEvent(stream, message);
    console.log(`event: ${id}`);
    return id;
  }
})();
const capabilities = { logging: {}, tasks: { list: {}, cancel: {}, requests: { tools: { call: {} } } } };
const control = new EventEmitter().setMaxListeners(0);
const sessions = new Map();

const resultOf = (text) => ({ content: [{ type: "text", text }] });

async function work(name) {
  console.log(`began: ${name}`);
  await once(control, "finish");
  return resultOf(`the ${name} figures`);
}

function addTaskTool(server, name, perform) {
  const handlers = {
    async createTask({ taskStore }) {
      const task = await taskStore.createTask({ pollInterval: 50 });
      console.log(`task: ${task.taskId}`);
      perform(task.taskId)
        .then((result) => taskStore.storeTaskResult(task.taskId, "completed", result))
        // A cancelled task takes no result, and without a session nobody can be told of its status.
        .catch((error) => console.log(error.message));
      return { task };
    },
    getTask: ({ taskId, taskStore }) => taskStore.getTask(taskId),
    getTaskResult: ({ taskId, taskStore }) => taskStore.getTaskResult(taskId),
  };
  server.experimental.tasks.registerToolTask(name, {}, handlers);
}

async function serve(transport) {
  const server = new McpServer({ name: "work", version: "1" }, { capabilities, ...stores });
  for (const name of ["payroll", "weather"]) {
    server.registerTool(name, {}, () => work(name));
    addTaskTool(server, `${name}_task`, () => work(name));
  }
  server.registerTool("payroll_polled", {}, async ({ closeSSEStream, sendNotification }) => {
    closeSSEStream();
    await sendNotification({ method: "notifications/message", params: { level: "info", data: "a draft" } });
    return work("payroll");
  });
  addTaskTool(server, "greeting_task", async (taskId) => {
    await stores.taskStore.updateTaskStatus(taskId, "input_required");
    const requestedSchema = { type: "object", properties: { name: { type: "string" } } };
    const question = { message: "Who are you?", requestedSchema };
    const { content } = await server.server.elicitInput(question, { relatedTask: { taskId } });
    return resultOf(`hello ${content.name}`);
  });
  await server.connect(transport);
  return transport;
}

const app = express().use(express.json());

app.post("/finish", (_request, response) => {
  control.emit("finish");
  // By then the results are in their stores.
  setImmediate(() => response.end());
});

app.use((request, _response, next) => {
  if (request.get("last-event-id")) console.log(`resumed: ${request.get("last-event-id")}`);
  console.log(`asked: ${request.body?.method ?? request.method}`);
  next();
});

if (mode === "sse") {
  app.get("/sse", async (_request, response) => {
    const transport = new SSEServerTransport("/messages", response);
    sessions.set(transport.sessionId, transport);
    await serve(transport);
  });
  app.post("/messages", (request, response) =>
    sessions.get(request.query.sessionId).handlePostMessage(request, response, request.body),
  );
} else {
  app.all("/mcp", async (request, response) => {
    let transport = sessions.get(request.get("mcp-session-id"));
    transport ??= await serve(
      new StreamableHTTPServerTransport({
        eventStore,
        retryInterval: 100,
        sessionIdGenerator: mode === "sessions" ? randomUUID : undefined,
        onsessioninitialized: (id) => sessions.set(id, transport),
      }),
    );
    await transport.handleRequest(request, response, request.body);
  });
}

app.listen(Number(port), "127.0.0.1");
