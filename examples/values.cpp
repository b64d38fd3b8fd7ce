// Binds a time and a list, and reads the time back. Usage: values URL JOURNAL_FOLDER

#include <troth/postgres.hpp>
#include <troth/troth.hpp>

#include <iostream>

int main(int argc, char** argv) try {
  if (argc != 3) {
    std::cerr << "usage: values URL JOURNAL_FOLDER\n";
    return 2;
  }
  troth::Manager manager{{.name = "values"}, troth::rocksdb_journal(argv[2])};
  auto& db = manager.add<troth::Postgres>("db", argv[1]);
  return manager.run([&](troth::Scope& tx) {
    // [values]
    using namespace std::chrono;
    const auto due = floor<microseconds>(system_clock::now()) + days{30};
    const std::vector<int> accounts{1, 2};
    const pqxx::result rows = tx.on(db).exec("SELECT $1::timestamptz WHERE 2 = ANY ($2)", due, accounts);
    const auto read_back = troth::value_of(rows[0][0]).as<sys_time<microseconds>>();
    // [end]
    return read_back == due ? 0 : 1;
  });
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
