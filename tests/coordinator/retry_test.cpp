#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/propagations.hpp"

using namespace troth;

namespace {

struct Conflicts : test::EitherDatabase {
  /// Runs the body with retries, and says how often. Its second argument fails as a conflict the first time.
  template <class Body>
  int attempts_of(Body body) {
    int attempts = 0;
    const auto conflict = [&] {
      if (attempts > 1) return;
      manager().current().on(host()).exec(db_m ? "SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1205"
                                               : "DO $$ BEGIN RAISE SQLSTATE '40001'; END $$");
    };
    try {
      static_cast<void>(manager().run({.retry = {.attempts = 3, .first_pause = 1ms}}, [&](Scope& tx) {
        ++attempts;
        return body(tx, conflict);
      }));
    } catch (const std::exception&) {
      // The count tells.
    }
    return attempts;
  }
};

void translate(const std::function<void()>& work) {
  try {
    work();
  } catch (const std::exception&) {
    throw Declined{};
  }
}

std::error_code as_code(const std::function<void()>& work) {
  try {
    work();
    return {};
  } catch (const std::exception&) {
    return std::make_error_code(std::errc::io_error);
  }
}

}  // namespace

TEST_CASE_METHOD(Conflicts, "a conflict is retried however the body passes it on", "[scopes][retry]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  using Conflict = const std::function<void()>&;
  CHECK(attempts_of([](Scope&, Conflict conflict) { translate(conflict); }) == 2);
  CHECK(attempts_of([](Scope&, Conflict conflict) { return as_code(conflict); }) == 2);
  CHECK(attempts_of([](Scope& tx, Conflict conflict) {
          if (as_code(conflict)) tx.set_rollback_only();
        }) == 2);
  for (const Options& inner : {Options{}, nested}) {
    CHECK(attempts_of([&](Scope&, Conflict conflict) {
            manager().run(inner, [&](Scope&) { translate(conflict); });
          }) == 2);
    CHECK(attempts_of([&](Scope&, Conflict conflict) {
            return manager().run(inner, [&](Scope&) { return as_code(conflict); });
          }) == 2);
    CHECK(attempts_of([&](Scope&, Conflict conflict) {
            try {
              manager().run(inner, [&](Scope&) { conflict(); });
            } catch (const std::exception&) {
              std::throw_with_nested(Declined{});
            }
          }) == 2);
  }
}

TEST_CASE_METHOD(Conflicts,
                 "no retry follows a conflict that was dealt with, or work that may have committed",
                 "[scopes][retry]") {
  using Conflict = const std::function<void()>&;
  CHECK(attempts_of([&](Scope&, Conflict conflict) {
          as_code([&] { manager().run(nested, [&](Scope&) { conflict(); }); });
          throw Declined{};
        }) == 1);
  CHECK(attempts_of(
            [&](Scope& tx, Conflict) { translate([&] { tx.on(host()).exec("SELECT nonsense"); }); }) == 1);
  CHECK(attempts_of([&](Scope&, Conflict conflict) {
          as_code(conflict);
          throw InDoubt{"an inner transaction", "", {}};
        }) == 1);
  test::MariaDatabase maria;
  maria.sql("CREATE TABLE lasting (n int) ENGINE = MyISAM");
  auto& other = manager().add<MariaDb>("other", maria.url());
  CHECK(attempts_of([&](Scope& tx, Conflict conflict) {
          as_code(conflict);
          as_code([&] { tx.on(other).exec("INSERT INTO lasting VALUES (1)"); });
        }) == 1);
}
