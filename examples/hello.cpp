// One transaction across two embedded queues. It needs no server.
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <iostream>

int main(int argc, char** argv) {
  const std::filesystem::path data = argc > 1 ? argv[1] : "hello-data";
  troth::Manager manager{{.name = "hello"}, troth::rocksdb_journal(data / "journal")};
  auto& inbox = manager.add<troth::Queue>("inbox", data / "inbox");
  auto& outbox = manager.add<troth::Queue>("outbox", data / "outbox");

  manager.run([&](troth::Scope& tx) { tx.on(inbox).send("names", "world"); });

  // The name leaves one queue and the greeting enters the other, or neither, even after kill -9.
  manager.run([&](troth::Scope& tx) {
    const std::string name = tx.on(inbox).receive("names").value().body;
    tx.on(outbox).send("greetings", "hello, " + name);
  });

  std::cout << manager.run([&](troth::Scope& tx) { return tx.on(outbox).receive("greetings").value().body; })
            << '\n';
}
