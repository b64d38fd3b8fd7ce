// Writes a row to MariaDB or MySQL, and reads it back. Usage: mariadb_example URL JOURNAL_FOLDER
// The database has accounts (id, balance), with the rows 1 and 2.

#include <troth/mariadb.hpp>
#include <troth/troth.hpp>

#include <iostream>

int main(int argc, char** argv) try {
  if (argc != 3) throw std::invalid_argument{"usage: mariadb_example URL JOURNAL_FOLDER"};
  const std::string url = argv[1];
  troth::Manager manager{{.name = "bank"}, troth::rocksdb_journal(argv[2])};

  // [exec]
  auto& ledger = manager.add<troth::MariaDb>("ledger", url);  // mariadb://user:password@host:3306/database

  const long balance = manager.run([&](troth::Scope& tx) {
    tx.on(ledger).exec("UPDATE accounts SET balance = balance + ? WHERE id = ?", 100, 1);
    const troth::SqlResult rows = tx.on(ledger).exec("SELECT balance FROM accounts WHERE id = ?", 1);
    return rows[0]["balance"].as<long>();
  });
  // [end]

  // [defer]
  manager.run({.retry = {.attempts = 3}}, [&](troth::Scope& tx) {
    tx.on(ledger).defer(troth::Rows{1}, "UPDATE accounts SET balance = balance - ? WHERE id = ?", 30, 1);
    tx.on(ledger).defer(troth::Rows{1}, "UPDATE accounts SET balance = balance + ? WHERE id = ?", 30, 2);
  });
  // [end]
  std::cout << "balance " << balance << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
