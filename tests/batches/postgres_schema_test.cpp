// What a PostgreSQL schema can do to members that share a transaction.

#include "tests/batches/crowd.hpp"

using namespace troth;
using test::Call;
using test::Crowd;
using test::key;

TEST_CASE_METHOD(Crowd, "a deferred trigger runs as it does at a commit", "[batches][B2]") {
  db_b.sql(R"(
    CREATE TABLE orders (amount int); CREATE TABLE heads (amount int); CREATE TABLE lines (amount int);
    CREATE FUNCTION post() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO heads VALUES (NEW.amount); INSERT INTO lines VALUES (NEW.amount); RETURN NULL; END $$;
    CREATE FUNCTION cap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF (SELECT sum(amount) FROM lines) > 100 THEN RAISE 'over the limit'; END IF; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER post AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION post();
    CREATE CONSTRAINT TRIGGER cap AFTER INSERT ON heads INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION cap())");
  const auto order = [](int amount) {
    return std::vector<Call>{{"b", "INSERT INTO orders VALUES (?)", {amount}}};
  };
  CHECK(as_one_batch({order(60), order(60), order(-50), order(60)}) ==
        Strings{"committed", "b: P0001", "committed", "committed"});
  CHECK(db_b.sql("SELECT sum(amount) FROM lines") == Strings{"70"});
}

TEST_CASE_METHOD(Crowd, "a foreign server checks each member by itself", "[batches][B2]") {
  db_a.sql("CREATE TABLE children (parent int REFERENCES keys INITIALLY DEFERRED)");
  db_b.sql(
      "CREATE EXTENSION postgres_fdw; CREATE SCHEMA far;"
      "CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '" +
      std::to_string(db_a.server.port()) + "', dbname '" + db_a.name +
      "'); CREATE USER MAPPING FOR postgres SERVER far OPTIONS (user 'postgres');"
      "IMPORT FOREIGN SCHEMA public FROM SERVER far INTO far");
  const Strings told = as_one_batch({{key(1)},
                                     {{"b", "INSERT INTO far.children VALUES (2)"}},
                                     {{"b", "INSERT INTO far.keys VALUES (2)"}},
                                     {key(3)}});
  CHECK(told == Strings{"committed", "heuristic", "committed", "committed"});
  CHECK(db_a.sql.count("children") == 0);
  close();
}

TEST_CASE_METHOD(Crowd, "an old orphan does not fail the second member that changes it", "[batches][B1]") {
  const auto [handler, is_marked] = GENERATE(
      table<std::string, bool>({{"", true}, {"", false}, {"NULL", true}, {"RAISE 'no parent'", false}}));
  CAPTURE(handler, is_marked);
  const std::string update = "UPDATE children SET hits = hits + 1";
  db_b.sql(
      "CREATE TABLE children (parent int, hits int); INSERT INTO children VALUES (9, 0);"
      "ALTER TABLE children ADD FOREIGN KEY (parent) REFERENCES keys NOT VALID");
  if (!handler.empty()) {
    db_b.sql("CREATE FUNCTION hit() RETURNS void LANGUAGE plpgsql AS $$ BEGIN " + update +
             "; EXCEPTION WHEN foreign_key_violation THEN " + handler + "; END $$");
  }
  // As after a load with session_replication_role set to replica.
  if (!is_marked) db_b.sql("UPDATE pg_constraint SET convalidated = true WHERE NOT convalidated");
  const std::vector<Call> hit{{"b", handler.empty() ? update : "SELECT hit()"}};
  CHECK(as_one_batch({hit, hit, {{"b", "INSERT INTO children VALUES (8, 0)"}}, hit}) ==
        Strings{"committed", "committed", "b: 23503", "committed"});
  CHECK(db_b.sql("SELECT hits FROM children") == Strings{"3"});
}

TEST_CASE_METHOD(Crowd, "members see each other through two resources on one database", "[batches]") {
  resources = {"host", "a", "b"};
  CHECK(as_one_batch({{{"host", "INSERT INTO keys VALUES (1)"}}, {{"a", "DELETE FROM keys", {}, Rows{1}}}}) ==
        Strings(2, "committed"));
}

TEST_CASE_METHOD(Crowd, "a temporary table's constraint is deferred in any member", "[batches][B2]") {
  const std::string handler = GENERATE("RAISE", "RETURN 0", "RAISE 'no swap'");
  CAPTURE(handler);
  db_b.sql(
      "CREATE FUNCTION swap() RETURNS int LANGUAGE plpgsql AS $$ BEGIN"
      " CREATE TEMP TABLE pair (id int UNIQUE INITIALLY DEFERRED) ON COMMIT DROP;"
      " BEGIN INSERT INTO pair VALUES (1), (1); DELETE FROM pair; RETURN 2;"
      " EXCEPTION WHEN OTHERS THEN " +
      handler + "; END; END $$");
  CHECK(as_one_batch({{key(1)}, {{"b", "INSERT INTO keys VALUES (swap())"}}}) == Strings(2, "committed"));
  CHECK(db_b.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(Crowd, "a member that turns read-only leaves the next one free to write", "[batches][B5]") {
  db_b.sql(R"(
    CREATE FUNCTION refrain() RETURNS void LANGUAGE plpgsql AS 'BEGIN SET LOCAL transaction_read_only = on; END';
    CREATE FUNCTION put() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO keys VALUES (2); EXCEPTION WHEN OTHERS THEN NULL; END $$)");
  CHECK(as_one_batch({{key(1), {"b", "SELECT refrain()"}}, {{"b", "SELECT put()"}}}) ==
        Strings(2, "committed"));
  CHECK(db_b.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(Crowd, "a cursor that a member holds is run by its commit", "[batches]") {
  db_b.sql(R"(
    CREATE FUNCTION put() RETURNS int LANGUAGE sql AS 'INSERT INTO keys VALUES (2) RETURNING 1';
    CREATE FUNCTION hold() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
      EXECUTE 'DECLARE later CURSOR WITH HOLD FOR SELECT put()'; END $$)");
  CHECK(as_one_batch({{key(1)}, {{"b", "SELECT hold()"}}}) == Strings(2, "committed"));
  CHECK(db_b.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(Crowd, "what a column's default sets does not reach the next member", "[batches][B5]") {
  db_b.sql(
      "CREATE TABLE notes (seen text DEFAULT current_setting('work_mem'),"
      " made text DEFAULT set_config('work_mem', '77MB', true), id int)");
  const std::vector<Call> note{{"b", "INSERT INTO notes (id) VALUES (?)", {1}}};
  for (int i = 0; i < 5; ++i) CHECK(as_one_batch({note, note}) == Strings(2, "committed"));
  CHECK(db_b.sql("SELECT DISTINCT seen FROM notes") == db_b.sql("SHOW work_mem"));
}
