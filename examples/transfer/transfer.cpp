// Moves money between two PostgreSQL servers, and says so in a queue. Then takes and counts the messages.
// Usage: transfer URL_A URL_B COUNT
// Each server has accounts (id, balance), with the row 1.

#include <troth/postgres.hpp>
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <iostream>

int main(int argc, char** argv) try {
  if (argc != 4) throw std::invalid_argument{"usage: transfer URL_A URL_B COUNT"};
  const std::string url_a = argv[1];
  const std::string url_b = argv[2];
  const long count = std::stol(argv[3]);

  // [transfer]
  troth::Manager manager{{.name = "bank"}, troth::rocksdb_journal("journal")};
  auto& a = manager.add<troth::Postgres>("a", url_a);
  auto& b = manager.add<troth::Postgres>("b", url_b);
  auto& events = manager.add<troth::Queue>("events", "events");

  const auto transfer = [&](int from, int to, long amount) {
    manager.run([&](troth::Scope& tx) {  // All three happen, or none, even after kill -9.
      tx.on(a).exec("UPDATE accounts SET balance = balance - $1 WHERE id = $2", amount, from);
      tx.on(b).exec("UPDATE accounts SET balance = balance + $1 WHERE id = $2", amount, to);
      tx.on(events).send("transfers", tx.id());
    });
  };
  // [end]

  for (long done = 1; done <= count; ++done) {
    transfer(1, 1, 1);
    std::cout << "committed " << done << std::endl;
  }

  long messages = 0;
  manager.run([&](troth::Scope& tx) {
    while (tx.on(events).receive("transfers")) ++messages;
  });
  std::cout << messages << " messages\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
