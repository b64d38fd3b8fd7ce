// Statements, deferred statements, a batch and an outbox, on one database that also holds the journal.
// Usage: postgres_example URL
// The database has accounts (id, balance), with the rows 1 and 2.

#include <troth/outbox.hpp>
#include <troth/postgres.hpp>
#include <troth/postgres_journal.hpp>
#include <troth/troth.hpp>

#include <iostream>

using namespace std::chrono_literals;

int main(int argc, char** argv) try {
  if (argc != 2) throw std::invalid_argument{"usage: postgres_example URL"};
  const std::string url = argv[1];

  // [shared_journal]
  troth::Manager manager{{.name = "bank"}, troth::postgres_journal(url, {.resource = "db"})};
  // [end]

  // [exec]
  auto& db = manager.add<troth::Postgres>("db", url);

  const long balance = manager.run([&](troth::Scope& tx) {
    tx.on(db).exec("UPDATE accounts SET balance = balance + $1 WHERE id = $2", 100, 1);
    const pqxx::result rows = tx.on(db).exec("SELECT balance FROM accounts WHERE id = $1", 1);
    return rows[0][0].as<long>();
  });
  // [end]
  std::cout << "balance " << balance << '\n';

  // [defer]
  manager.run({.retry = {.attempts = 3}}, [&](troth::Scope& tx) {
    tx.on(db).defer(troth::Rows{1}, "UPDATE accounts SET balance = balance - $1 WHERE id = $2", 30, 1);
    tx.on(db).defer(troth::Rows{1}, "UPDATE accounts SET balance = balance + $1 WHERE id = $2", 30, 2);
  });
  // [end]

  // [batch]
  manager.run({.batch = true}, [&](troth::Scope& tx) {
    tx.on(db).defer(troth::Rows{1},
                    "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1", 10, 1);
    tx.on(db).defer(troth::Rows{1}, "UPDATE accounts SET balance = balance + $1 WHERE id = $2", 10, 2);
  });
  // [end]

  // [autocommit]
  manager.run({.propagation = troth::Propagation::not_supported},
              [&](troth::Scope& scope) { scope.on(db).exec("VACUUM accounts"); });
  // [end]

  // [outbox]
  auto& outbox = manager.add<troth::Outbox>("outbox", db);
  outbox.relay_to(troth::callback_sink([](const troth::OutboxMessage& message) {
    std::cout << message.topic << ": " << message.body << '\n';
  }));

  manager.run([&](troth::Scope& tx) {
    tx.on(db).exec("UPDATE accounts SET balance = balance + $1 WHERE id = $2", 5, 2);
    tx.on(outbox).send("deposits", "5 to account 2", /*key=*/"account 2");
  });
  // [end]
  return outbox.drain(30s) ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
