#pragma once

#include "tests/support/catch.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <troth/mariadb.hpp>

namespace test {

/// A world with a resource "m" on MariaDB, which it reaches through a relay.
struct WithMariaDb : World {
  explicit WithMariaDb(MariaDbServer& server = MariaDbServer::shared()) : db_m(server) {}
  ~WithMariaDb() { close(); }

  troth::MariaDb& m() {
    if (manager().resources<troth::MariaDb>().empty()) manager().add<troth::MariaDb>("m", url_m, pool);
    return manager().get<troth::MariaDb>("m");
  }
  template <class... Values>
  troth::SqlResult exec(const std::string& sql, Values... values) {
    return manager().current().on(m()).exec(sql, values...);
  }
  template <class... Values>
  troth::SqlResult run(const troth::Options& how, const std::string& sql, Values... values) {
    return manager().run(how, [&](troth::Scope&) { return exec(sql, values...); });
  }
  void put(int key) { exec("INSERT INTO items VALUES (?)", key); }
  void put_both(int key) {
    insert(manager().current(), a(), key);
    put(key);
  }
  void transfer(int key) {
    manager().run([&](troth::Scope&) { put_both(key); });
  }
  std::vector<int> both() {
    CHECK(eventually([&] { return db_m.prepared().empty() && prepared() == 0; }));
    CHECK(db_a.keys() == db_m.keys());
    return db_m.keys();
  }
  std::string config_m() {
    return config("[resources.m]\ntype = '" + either("mariadb", "mysql") + "'\nurl = '" + url_m + "'\n");
  }

  MariaDatabase db_m;
  Relay relay{db_m.server.port()};
  std::string url_m = db_m.url_through(relay.port());
};

}  // namespace test
