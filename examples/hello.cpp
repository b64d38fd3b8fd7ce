// One transaction across two embedded queues. It needs no server.
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <iostream>

int main(int argc, char** argv) {
  const std::filesystem::path data = argc > 1 ? argv[1] : "hello-data";
  troth::Manager manager{{.name = "hello"}, troth::rocksdb_journal(data / "journal")};
  auto& requests = manager.add<troth::Queue>("requests", data / "requests");
  auto& replies = manager.add<troth::Queue>("replies", data / "replies");

  manager.run([&](troth::Scope& tx) { tx.on(requests).send("names", "world"); });

  // The name leaves one queue and the greeting enters the other, or neither, even after kill -9.
  manager.run([&](troth::Scope& tx) {
    const std::string name = tx.on(requests).receive("names").value().body;
    tx.on(replies).send("greetings", "hello, " + name);
  });

  std::cout << manager.run([&](troth::Scope& tx) { return tx.on(replies).receive("greetings").value().body; })
            << '\n';
}
