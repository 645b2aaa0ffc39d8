// node-opcua as server and client, driven by one JSON command per line of standard input.
// Answers are marked, because the library writes its own notices to standard output.
const readline = require("node:readline");

const commands = { ...require("./server.js"), ...require("./client.js") };

readline
  .createInterface({ input: process.stdin })
  .on("line", async (line) => {
    const { command, ...given } = JSON.parse(line);
    let answer;
    try {
      answer = { result: (await commands[command](given)) ?? null };
    } catch (error) {
      answer = { error: String(error.message) };
    }
    console.log("\n@answer " + JSON.stringify(answer));
  })
  .on("close", () => process.exit(0));
