// Values arrive as they were sent.

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"

#include <bit>
#include <cmath>
#include <list>
#include <random>

using namespace troth;
using namespace std::chrono;

namespace {

enum class Colour : std::int8_t { red = -128, blue = 127 };
enum Wide : std::uint64_t { widest = UINT64_MAX };
using Bytes = std::vector<std::byte>;

struct Values : test::EitherDatabase {
  SqlField ask(const std::string& sql, const Parameter& value) {
    return manager().run([&](Scope& tx) { return tx.on(host()).exec(sql, value)[0][0]; });
  }
  SqlField ask(const std::string& sql) {
    return manager().run([&](Scope& tx) { return tx.on(host()).exec(sql)[0][0]; });
  }

  /// Stores each in a column of the type for this database, and reads it back. On PostgreSQL, also all as an
  /// array.
  template <class Value, class Draw>
  void check(const std::string& on_postgres, const std::string& on_mariadb, std::vector<Value> values,
             Draw draw) {
    const std::string type = db_m ? on_mariadb : on_postgres;
    if (type.empty()) return;
    CAPTURE(type);
    for (int i = 0; i < 100; ++i) values.push_back(draw());
    sql("DROP TABLE IF EXISTS kept; CREATE TABLE kept (n int, v " + type + ")");
    const SqlResult rows = manager().run([&](Scope& tx) {
      for (std::size_t i = 0; i < values.size(); ++i) {
        const Value value = values[i];
        tx.on(host()).exec(db_m ? "INSERT INTO kept VALUES (?, ?)" : "INSERT INTO kept VALUES ($1, $2)", i,
                           value);
      }
      return tx.on(host()).exec("SELECT v FROM kept ORDER BY n");
    });
    for (std::size_t i = 0; i < values.size(); ++i) {
      const Value value = values[i];
      CAPTURE(Parameter{value}.data(), rows[i][0].as<std::string>());
      REQUIRE((rows[i][0].as<Value>() == value));
    }
    if (db_m) return;
    std::vector<std::optional<Value>> with_null{values.begin(), values.end()};
    with_null.emplace_back();
    CHECK((ask("SELECT $1::" + type + "[]", with_null).template as<decltype(with_null)>() == with_null));
  }

  template <class Number>
  void check_integers(const std::string& on_postgres, const std::string& on_mariadb) {
    using Limits = std::numeric_limits<Number>;
    check<Number>(on_postgres, on_mariadb, {Limits::min(), Limits::max(), 0},
                  [&] { return static_cast<Number>(random() >> random() % 64); });
  }

  template <class Real, class Bits>
  void check_reals(const std::string& on_postgres, const std::string& on_mariadb) {
    using Limits = std::numeric_limits<Real>;
    check<Real>(on_postgres, on_mariadb,
                {Limits::lowest(), Limits::max(), Limits::min(), 16'777'216, 100'000, 0}, [&] {
                  const auto number = std::bit_cast<Real>(static_cast<Bits>(random()));
                  return std::isnormal(number) && random() % 2 == 0
                             ? number
                             : static_cast<Real>(random() % 1'000'000'000) / 1000;
                });
  }

  template <class Unit>
  Unit between(Unit least, Unit most) {
    return Unit{std::uniform_int_distribution{least.count(), most.count()}(random)};
  }
  template <class Unit>
  Unit moment(year earliest, year latest) {
    return between<Unit>(sys_days{earliest / 1 / 2}.time_since_epoch(),
                         sys_days{latest / 12 / 30}.time_since_epoch());
  }

  std::mt19937_64 random{Catch::rngSeed() + 1};
};

}  // namespace

TEST_CASE_METHOD(Values, "each type that can be bound reads back as it was sent", "[values]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  if (!db_m)
    url_a += "?options=-cTimeZone%3DAsia/Kolkata%20-cextra_float_digits%3D0" +
             GENERATE(as<std::string>{}, "", "%20-cbytea_output%3Descape");
  if (db_m) manager().add<MariaDb>("host", db_m->url() + "?time_zone=UTC");
  check_integers<std::int8_t>("smallint", "tinyint");
  check_integers<std::uint16_t>("int", "smallint unsigned");
  check_integers<int>("numeric(12, 2)", "decimal(12, 2)");
  check_integers<int>("float8", "double");
  check_integers<std::int64_t>("bigint", "bigint");
  check_integers<std::uint64_t>("numeric", "bigint unsigned");
  check_integers<std::uint64_t>("", "bit(64)");
  check_reals<float, std::uint32_t>("real", "float");
  check_reals<double, std::uint64_t>("float8", "double");
  check<double>("bigint", "bigint", {1e5, -1e18}, [&] { return static_cast<double>(random() >> 12U); });
  check<long double>("numeric", "decimal(65, 30)", {0.1L, 1e30L},
                     [&] { return static_cast<long double>(random()) / 7; });
  check<bool>("bool", "bit(1)", {}, [&] { return random() % 2 == 0; });
  check<Colour>("smallint", "tinyint", {Colour::red}, [] { return Colour::blue; });
  check<Wide>("numeric", "bigint unsigned", {}, [] { return widest; });

  const Strings pieces{"\"", "\\", ",", "{", "}", " ", "NULL", "'", "é", "😀", "\n", "?"};
  check<std::string>("text", "text CHARACTER SET utf8mb4", {"", "NULL"}, [&] {
    std::string text;
    for (auto left = random() % 5; left > 0; --left) text += pieces[random() % pieces.size()];
    return text;
  });
  check<Bytes>("bytea", "blob", {{}, {std::byte{'\\'}, std::byte{'x'}}}, [&] {
    Bytes bytes(random() % 700);
    for (std::byte& byte : bytes) byte = static_cast<std::byte>(random());
    return bytes;
  });

  const year earliest{db_m ? 1 : -4000};
  const year latest{db_m ? 9999 : 32000};
  check<sys_time<microseconds>>("timestamptz", "datetime(6)", {}, [&] {
    return sys_time<microseconds>{moment<microseconds>(earliest, latest)};
  });
  check<sys_time<nanoseconds>>("timestamp", "timestamp(6) NULL", {},
                               [&] { return sys_time<nanoseconds>{moment<microseconds>(1971y, 2037y)}; });
  check<local_seconds>("timestamp", "datetime", {},
                       [&] { return local_seconds{moment<seconds>(earliest, latest)}; });
  check<sys_days>("date", "date", {}, [&] { return sys_days{moment<days>(earliest, latest)}; });
  check<year_month_day>("date", "date", {2024y / 2 / 29},
                        [&] { return sys_days{moment<days>(earliest, latest)}; });
  check<microseconds>("interval", "time(6)", {-1us, 0us}, [&] { return between<microseconds>(-838h, 838h); });
  check<milliseconds>("time", "time(3)", {}, [&] { return between<milliseconds>(0h, 23h); });
}

TEST_CASE_METHOD(Values, "a conversion that would change a value is an error", "[values]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  CHECK(ask("SELECT 7.00").as<int>() == 7);
  CHECK_THROWS_AS(ask("SELECT 7.01").as<int>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT 128").as<Colour>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT -1").as<unsigned>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT 9007199254740993").as<double>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT 16777217").as<float>(), IllegalState);
  const SqlField moment = ask("SELECT TIMESTAMP '2030-01-01 09:00:00.5'");
  CHECK_THROWS_AS(moment.as<sys_seconds>(), IllegalState);
  CHECK_THROWS_AS(moment.as<year_month_day>(), IllegalState);
  CHECK_THROWS_AS(moment.as<milliseconds>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT DATE '9000-01-01'").as<sys_time<nanoseconds>>(), IllegalState);
  CHECK_THAT(message_of<IllegalState>([] { Parameter{sys_time<nanoseconds>{1ns}}; }), Contains("floor"));
  CHECK_THROWS_AS(Parameter{2030y / 2 / 30}, IllegalState);
  CHECK_THROWS_AS(Parameter{sys_seconds::max()}, IllegalState);
}

TEST_CASE_METHOD(Values, "MariaDB is sent nothing that it would change, and its BIT is a number",
                 "[values]") {
  choose(Dialect::mariadb);
  const std::vector<Parameter> unfit{std::nan(""), HUGE_VAL, 1e400L, 839h, 10000y / 1 / 1, Keys{1}};
  for (const Parameter& value : unfit) CHECK_THROWS_AS(ask("SELECT ?", value), IllegalState);

  CHECK(manager().run(
      [&](Scope& tx) { return tx.on(host()).exec("SELECT ? < ?", 20h, 100h)[0][0].as<bool>(); }));
  CHECK_THAT(message_of<IllegalState>(
                 [&] { ask("SELECT ?", std::string((test::is_mysql() ? 65U : 17U) << 20U, 'x')); }),
             Contains("max_allowed_packet"));

  sql("CREATE FUNCTION travel() RETURNS int NO SQL BEGIN SET time_zone = '+05:00'; RETURN 1; END");
  manager().run({.propagation = Propagation::not_supported}, [&](Scope& scope) {
    const std::string abroad = test::either("SET STATEMENT time_zone = '+05:00' FOR SELECT ?",
                                            "SELECT /*+ SET_VAR(time_zone = '+05:00') */ ?");
    CHECK_THROWS_AS(scope.on(host()).exec(abroad, sys_seconds{}), IllegalState);
    scope.on(host()).exec("SET time_zone = '+00:00'");
    scope.on(host()).exec("SELECT ?", sys_seconds{});
    scope.on(host()).exec("SELECT travel()");
    CHECK_THROWS_AS(scope.on(host()).exec("SELECT ?", sys_seconds{}), IllegalState);
  });

  sql("CREATE VIEW abroad AS SELECT travel(); INSERT INTO items VALUES (1), (2), (3)");
  manager().run({.propagation = Propagation::not_supported}, [&](Scope& scope) {
    scope.on(host()).exec("SELECT * FROM abroad");
    CHECK_THROWS_AS(scope.on(host()).exec("SELECT ?", sys_seconds{}), IllegalState);
    scope.on(host()).exec("SELECT SQL_CALC_FOUND_ROWS LCASE(k) FROM items LIMIT 1");
    CHECK(scope.on(host()).exec("SELECT FOUND_ROWS()")[0][0].as<int>() == 3);
    scope.on(host()).exec("DELETE FROM items WHERE LCASE(k) > 1");
    CHECK(scope.on(host()).exec("SELECT ROW_COUNT()")[0][0].as<int>() == 2);
  });

  sql("CREATE TABLE flags (f bit(8), at timestamp NULL); INSERT INTO flags VALUES (49, '2030-01-01')");
  for (const std::string expression : {"f", "max(f) + 0", "coalesce(f)", "(SELECT f)"})
    CHECK(ask("SELECT " + expression + " FROM flags").as<int>() == 49);
  // That is also the digit 1.
  if (test::is_mysql()) CHECK_THROWS_AS(ask("SELECT max(f) FROM flags"), IllegalState);
  if (!test::is_mysql()) CHECK(ask("SELECT max(f) FROM flags").as<int>() == 49);
  sql("CREATE TABLE bits (one bit(1), many bit(8)); INSERT INTO bits VALUES (1, 200)");
  for (const std::string function : {"max", "coalesce"}) {
    CHECK(ask("SELECT " + function + "(one) FROM bits").as<int>() == 1);
    CHECK(ask("SELECT " + function + "(many) FROM bits").as<int>() == 200);
  }
  CHECK(ask("SELECT f FROM flags").as<std::string>() == "1");

  manager().run([&](Scope& tx) {
    tx.on(host()).exec("SET time_zone = '+09:00'");
    const SqlField shifted = tx.on(host()).exec("SELECT at FROM flags")[0][0];
    CHECK_NOTHROW(shifted.as<local_seconds>());
    CHECK_THAT(message_of<IllegalState>([&] { return shifted.as<sys_seconds>(); }),
               Contains("time_zone=UTC"));
    CHECK_THROWS_AS(tx.on(host()).exec("SELECT ?", sys_seconds{}), IllegalState);
    tx.set_rollback_only();
  });
}

TEST_CASE_METHOD(Values, "PostgreSQL takes any range as an array, and its own forms are read", "[values]") {
  CHECK(
      ask("SELECT count(*) FROM generate_series(1, 9) n WHERE n = ANY ($1)", std::list{2, 4, 11}).as<int>() ==
      2);
  CHECK(ask("SELECT cardinality($1::int[])", std::set<int>{}).as<int>() == 0);
  const std::vector<Strings> table{{"a", "{b}"}, {"c,", ""}};
  CHECK(ask("SELECT $1::text[]", table).as<std::vector<Strings>>() == table);
  CHECK(ask("SELECT B'110001'").as<int>() == 49);
  CHECK(std::isnan(ask("SELECT $1::numeric", -std::nan("")).as<double>()));
  CHECK(ask("SELECT $1::float8", -HUGE_VAL).as<double>() == -HUGE_VAL);
  CHECK(ask("SELECT interval '-2 days +3 hours'").as<hours>() == -45h);
  CHECK(ask("SELECT interval '1 day'").as<hours>() == 24h);
  CHECK_THROWS_AS(ask("SELECT interval '1 month'").as<hours>(), IllegalState);
  CHECK_THROWS_AS(ask("SELECT timestamp 'infinity'").as<sys_seconds>(), IllegalState);
  manager().run([&](Scope& tx) {
    const pqxx::result result = tx.on(a()).exec("SELECT $1::date", 2030y / 1 / 31);
    CHECK((value_of(result[0][0]).as<year_month_day>() == 2030y / 1 / 31));
  });
}
