// Commits on "a", "events" and the XA resource "x", forks a child that returns from main, and commits again.
// Usage: fork_subject CONFIG

#include "tests/support/test_switch.hpp"

#include <troth/config.hpp>
#include <troth/database.hpp>
#include <troth/queue.hpp>
#include <troth/xa.hpp>

#include <sys/wait.h>
#include <unistd.h>

#include <iostream>

int main(int /*count*/, char** arguments) {
  troth::Manager manager = troth::open(arguments[1]);
  const auto write = [&](troth::Scope& tx, int key) {
    tx.on(manager.get<troth::Database>("a")).exec("INSERT INTO keys VALUES ($1)", key);
    tx.on(manager.get<troth::Queue>("events")).send("keys", std::to_string(key));
    tx.on(manager.get<troth::Xa>("x")).run([&] { test_switch_put(key); });
  };
  manager.run([&](troth::Scope& tx) { write(tx, 1); });
  manager.recover();

  troth::Scope open = manager.begin();
  write(open, 2);
  const pid_t child = ::fork();
  if (child == 0) {
    constexpr unsigned patience_in_seconds = 20;
    ::alarm(patience_in_seconds);
    std::cout << "the child ends\n";
    return 7;
  }
  int status = 0;
  ::waitpid(child, &status, 0);
  open.commit();
  std::cout << "its status was " << (WIFEXITED(status) ? WEXITSTATUS(status) : -1) << std::endl;
  std::cin.get();
}
