// Runs a function that was written for libpqxx in one transaction across the servers of ./troth.toml.

// [adopt]
#include <troth/postgres.hpp>
#include <troth/troth.hpp>

#include <pqxx/pqxx>

#include <iostream>

// Existing code. It takes a transaction_base&, and does not commit.
void add_to_account(pqxx::transaction_base& work, int id, long amount) {
  work.exec("UPDATE accounts SET balance = balance + " + work.quote(amount) +
            " WHERE id = " + work.quote(id));
}

int main() try {
  troth::Manager manager = troth::open("troth.toml");
  auto& a = manager.get<troth::Postgres>("a");
  auto& b = manager.get<troth::Postgres>("b");
  manager.run({.name = "transfer"}, [&](troth::Scope& tx) {
    add_to_account(tx.on(a).lend(), 1, -100);
    add_to_account(tx.on(b).lend(), 1, 100);
  });
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
// [end]
