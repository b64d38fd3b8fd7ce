// Writes one key to "a" and to the XA resource "x", for the tests that kill it. Usage: xa_subject CONFIG
// test|berkeley

#include "examples/berkeley_db.hpp"
#include "tests/support/test_switch.hpp"

#include <troth/postgres.hpp>

int main(int /*count*/, char** arguments) {
  troth::Manager manager = troth::open(arguments[1]);
  auto& store = manager.get<troth::Xa>("x");
  std::optional<Numbers> numbers;
  if (std::string_view{arguments[2]} == "berkeley") numbers.emplace(manager, store);
  manager.run([&](troth::Scope& tx) {
    tx.on(manager.get<troth::Postgres>("a")).exec("INSERT INTO keys VALUES (1)");
    numbers ? numbers->add(tx, 1) : tx.on(store).run([] { test_switch_put(1); });
  });
}
