// A write to a foreign table gets no transaction id, and commits just before its own server does.

#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

using namespace troth;

namespace {

const char* const write_by_function = "SELECT put()";

/// The database of `near()` has a foreign server. Its table "far" is the keys of a third database.
struct WithForeignServer : test::World {
  WithForeignServer() {
    db_b.sql(
        "CREATE EXTENSION postgres_fdw; CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host "
        "'127.0.0.1', port '" +
        std::to_string(far.server.port()) + "', dbname '" + far.name +
        "');"
        "CREATE USER MAPPING FOR postgres SERVER far OPTIONS (user 'postgres')");
  }
  ~WithForeignServer() { close(); }

  void create_table() {
    db_b.sql(
        "CREATE FOREIGN TABLE far (key int) SERVER far OPTIONS (table_name 'keys');"
        "CREATE FUNCTION put() RETURNS void LANGUAGE sql AS 'INSERT INTO far VALUES (1)'");
  }

  /// Its branch would then carry the decision, with no prepare.
  void put_journal_near() {
    lease = 1min;
    std::swap(url_a, url_b);
  }
  Postgres& near() { return lease ? a() : b(); }
  Postgres& other() { return lease ? b() : a(); }

  void check_is_refused_beside_a_writer(const std::function<void(Scope&)>& body, const Options& scope = {}) {
    CHECK_THAT(message_of<RolledBack>([&] {
                 manager().run(scope, [&](Scope& tx) {
                   insert(tx, other(), 1);
                   body(tx);
                 });
               }),
               Contains("writes to this resource alone"));
    CHECK(db_a.keys().size() + db_b.keys().size() + far.keys().size() == 0);
  }

  test::Database far{db_b.server};
};

}  // namespace

TEST_CASE_METHOD(WithForeignServer,
                 "a write to a foreign table makes a branch a writer, however it is hidden", "[settings]") {
  create_table();
  const std::string hidden =
      GENERATE(as<std::string>{}, "WITH new AS (INSERT INTO far VALUES (1) RETURNING key) TABLE new",
               write_by_function);
  if (GENERATE(false, true)) put_journal_near();
  check_is_refused_beside_a_writer([&](Scope& tx) { tx.on(near()).exec(hidden); });

  manager().run([&](Scope& tx) {
    insert(tx, other(), 2);
    tx.on(near()).exec("TABLE far");
  });
  manager().run([&](Scope& tx) { tx.on(near()).exec(hidden); });
  CHECK(db_a.keys() == Keys{2});
  CHECK(far.keys() == Keys{1});
}

TEST_CASE_METHOD(WithForeignServer, "a deferred trigger's write to a foreign table is seen", "[settings]") {
  create_table();
  db_b.sql(
      "CREATE FUNCTION copy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM put(); RETURN NULL; END';"
      "CREATE CONSTRAINT TRIGGER copy AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "copy()");
  if (GENERATE(false, true)) put_journal_near();
  check_is_refused_beside_a_writer([&](Scope& tx) { insert(tx, near(), 1); });
}

TEST_CASE_METHOD(WithForeignServer, "a deferred trigger can still rely on deferred keys", "[settings]") {
  create_table();
  db_b.sql(
      "CREATE TABLE parent (k int PRIMARY KEY); CREATE TABLE child (k int REFERENCES parent INITIALLY "
      "DEFERRED);"
      "CREATE FUNCTION breed() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO child VALUES (1);"
      " INSERT INTO parent VALUES (1); RETURN NULL; END';"
      "CREATE CONSTRAINT TRIGGER \"Odd name\" AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE "
      "FUNCTION breed()");
  manager().run([&](Scope& tx) { insert(tx, near(), 1); });
  CHECK(db_b.sql.count("child") == 1);
}

TEST_CASE_METHOD(WithForeignServer, "with no foreign table, deferred triggers wait for the commit",
                 "[settings]") {
  db_b.sql(
      "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN ASSERT current_query() = 'COMMIT'; "
      "RETURN NULL; END$$;"
      "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "late()");
  manager().run([&](Scope& tx) { insert(tx, near(), 1); });
  CHECK(db_b.keys() == Keys{1});
}

TEST_CASE_METHOD(WithForeignServer, "a deferred write to a foreign table is seen, whatever it travels with",
                 "[settings]") {
  create_table();
  put_journal_near();
  check_is_refused_beside_a_writer([&](Scope& tx) {
    tx.on(near()).defer("INSERT INTO far VALUES (1)");
    tx.on(near()).exec("SHOW work_mem");
  });
}

TEST_CASE_METHOD(WithForeignServer, "a write to a foreign table that is newer than the snapshot is seen",
                 "[settings]") {
  check_is_refused_beside_a_writer(
      [&](Scope& tx) {
        tx.on(near()).exec("SELECT");
        create_table();
        tx.on(near()).exec(write_by_function);
      },
      {.isolation = Isolation::repeatable_read});
}

TEST_CASE_METHOD(WithForeignServer, "a commit that fails after a write to a foreign table is no rollback",
                 "[settings]") {
  create_table();
  // The first error could also follow a commit that succeeded. After the second, another foreign server may
  // have committed.
  const std::string error = GENERATE("lock_not_available", "check_violation");
  far.sql("CREATE FUNCTION balk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE " + error +
          "; END';"
          "CREATE CONSTRAINT TRIGGER balk AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE "
          "FUNCTION balk()");
  const auto put = [&](Scope& tx) { tx.on(near()).exec(write_by_function); };
  CHECK_THROWS_AS(manager().run({.propagation = Propagation::not_supported}, put), InDoubt);
  CHECK_THROWS_AS(manager().run(put), Heuristic);
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    insert(tx, near(), 3);
    put(tx);
  }),
                  Heuristic);
}
