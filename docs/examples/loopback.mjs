// For a Node server that has no option for its address: node --import ./loopback.mjs SERVER
// Where it calls listen(port) and names no host, it gets 127.0.0.1 instead of every interface.
import { Server } from "node:net";

const { listen } = Server.prototype;

Server.prototype.listen = function (port, ...rest) {
  const needsHost = /^\d+$/.test(port) && typeof rest[0] !== "string";
  return listen.call(this, port, ...(needsHost ? ["127.0.0.1"] : []), ...rest);
};
