// Runs one transaction for the crash matrix, prints what its caller was told, and then waits until the
// background has finished the rest. Usage: subject CONFIG two-phase|one-phase|no-vote|elsewhere

#include <troth/postgres.hpp>
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <iostream>
#include <thread>

int main(int /*count*/, char** arguments) {
  troth::Manager manager = troth::open(arguments[1]);
  const std::string_view kind = arguments[2];
  try {
    manager.run([&](troth::Scope& tx) {
      tx.on(manager.get<troth::Postgres>("b")).exec("INSERT INTO keys VALUES (1)");
      if (kind == "one-phase") return;
      tx.on(manager.get<troth::Postgres>("a"))
          .exec(kind == "no-vote"     ? "NOTIFY nobody"
                : kind == "elsewhere" ? "SELECT 1"
                                      : "INSERT INTO keys VALUES (1)");
      tx.on(manager.get<troth::Queue>("events")).send("keys", "1");
    });
    std::cout << "committed";
  } catch (const troth::RolledBack&) {
    std::cout << "rolled back";
  } catch (const troth::InDoubt&) {
    std::cout << "in doubt";
  }
  std::cout.flush();
  while (!manager.status().clean()) std::this_thread::sleep_for(std::chrono::milliseconds{20});
}
