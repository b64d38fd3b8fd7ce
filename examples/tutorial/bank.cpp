// Reads amounts from standard input, and moves each from checking to savings.

#include "crash.hpp"

#include <troth/postgres.hpp>
#include <troth/troth.hpp>

#include <iostream>

using namespace std::chrono_literals;

int main() try {
  troth::Manager manager = troth::open("troth.toml", {.listener = std::make_shared<Crash>()});
  auto& checking = manager.get<troth::Postgres>("checking");
  auto& savings = manager.get<troth::Postgres>("savings");

  for (long amount = 0; std::cin >> amount;) {
    try {
      manager.run({.name = "transfer", .timeout = 30s}, [&](troth::Scope& tx) {
        tx.on(savings).exec("UPDATE account SET balance = balance + $1", amount);
        tx.on(checking).exec("UPDATE account SET balance = balance - $1", amount);
      });
      std::cout << "moved " << amount << std::endl;
    } catch (const pqxx::check_violation&) {
      std::cout << "refused " << amount << ": not enough money" << std::endl;
    }
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
