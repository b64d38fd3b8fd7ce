#pragma once

#include "tests/support/mariadb.hpp"
#include "tests/support/world.hpp"

#include <troth/mariadb.hpp>

#include <optional>

namespace test {

/// A world whose resource "host" is on PostgreSQL or on MariaDB.
struct EitherDatabase : World {
  void choose(troth::Dialect dialect) {
    if (dialect == troth::Dialect::mariadb) db_m.emplace();
  }

  troth::Database& add_host(troth::Manager& owner) {
    if (db_m) return owner.add<troth::MariaDb>("host", db_m->url(), pool);
    return owner.add<troth::Postgres>("host", url_a, pool);
  }

  troth::Database& host() {
    const auto databases = manager().resources<troth::Database>();
    return databases.size() > 2 ? *databases[2] : add_host(manager());
  }

  std::vector<std::string> sql(const std::string& text) { return db_m ? db_m->sql(text) : db_a.sql(text); }
  int count(const std::string& rest) { return std::stoi(sql("SELECT count(*) FROM " + rest).at(0)); }

  std::optional<MariaDatabase> db_m;
};

}  // namespace test
