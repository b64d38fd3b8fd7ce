#include "tests/batches/crowd.hpp"
#include "tests/support/pooler.hpp"

using namespace troth;
using test::Call;
using test::Crowd;

TEST_CASE_METHOD(Crowd, "what a trigger sets for one member does not reach the next", "[batches][B5]") {
  std::optional<test::Pooler> pooler;
  if (GENERATE(false, true)) url_b = db_b.url_through(pooler.emplace(db_b.server.port()).port());
  pool.pool = 1;
  db_b.sql("CREATE TABLE notes (id int, tenant text)");
  const auto note = [](int id) {
    return std::vector<Call>{{"b", "INSERT INTO notes (id) VALUES (?)", {id}}};
  };
  // Until Troth has learnt that the table runs no code.
  for (int i = 0; i < 4; ++i) CHECK(as_one_batch({note(0), note(0)}) == Strings(2, "committed"));

  db_b.sql(R"(
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      NEW.tenant := coalesce(current_setting('app.tenant', true), '') || current_setting('work_mem');
      PERFORM set_config('app.tenant', 'of ' || NEW.id, true), set_config('work_mem', '77MB', false);
      RETURN NEW;
    END $$;
    CREATE TRIGGER note BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION note())");
  for (int i = 0; i < 2; ++i) {
    static_cast<void>(batches->committed_sizes());
    CHECK(as_one_batch({note(1), note(2), note(3)}) == Strings(3, "committed"));
  }
  CHECK(batches->committed_sizes() == Keys{3});
  CHECK(db_b.sql("SELECT DISTINCT tenant FROM notes WHERE id > 0") == db_b.sql("SHOW work_mem"));
  close();
}

TEST_CASE_METHOD(Crowd, "a member that sets something itself commits alone", "[batches][B5]") {
  db_b.sql(
      "CREATE TABLE notes (id int, tenant text DEFAULT coalesce(current_setting('app.tenant', true), ''))");
  const auto note = [](int id) { return Call{"b", "INSERT INTO notes (id) VALUES (?)", {id}}; };
  CHECK(as_one_batch({{note(1)}, {note(2), {"b", "SET LOCAL app.tenant = 'x'"}, note(3)}, {note(4)}}) ==
        Strings(3, "committed"));
  CHECK(db_b.sql("SELECT tenant FROM notes ORDER BY id") == Strings{"", "", "x", ""});
  CHECK(batches->committed_sizes() == Keys{2});
}

TEST_CASE_METHOD(Crowd, "a variable that a MariaDB trigger sets reaches no other member", "[batches][B5]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE notes (id int, seen int);"
      "CREATE TRIGGER note BEFORE INSERT ON notes FOR EACH ROW"
      " BEGIN SET NEW.seen = @latest; IF NEW.id > 1 THEN SET @latest = NEW.id; END IF; END");
  const auto note = [](int id) {
    return std::vector<Call>{{"host", "INSERT INTO notes (id) VALUES (?)", {id}}};
  };
  CHECK(as_one_batch({note(1), note(2), note(3), note(4)}) == Strings(4, "committed"));
  CHECK(count("notes WHERE seen IS NULL") == 4);
}

TEST_CASE_METHOD(test::World, "a transaction that needs a result makes its postponed calls first",
                 "[batches]") {
  const auto put = [&](Scope& tx, int number) {
    for (Postgres* database : {&a(), &b()}) tx.on(*database).defer("INSERT INTO keys VALUES ($1)", number);
    tx.on(events()).send("keys", std::to_string(number));
  };
  const auto nest = [&](const std::function<void(Scope&)>& body, bool fails) {
    manager().run({.propagation = Propagation::nested}, [&](Scope& tx) {
      body(tx);
      if (fails) tx.set_rollback_only();
    });
  };
  const bool reads = GENERATE(false, true);
  manager().run({.batch = true}, [&](Scope& outer) {
    put(outer, 1);
    nest([&](Scope& tx) { put(tx, 2); }, true);
    nest([&](Scope& tx) { put(tx, 3); }, false);
    nest(
        [&](Scope& tx) {
          put(tx, 4);
          if (reads) CHECK(tx.on(b()).exec("SELECT sum(key) FROM keys")[0][0].as<int>() == 8);
        },
        true);
    put(outer, 5);
  });
  CHECK(keys() == Keys{1, 3, 5});
}

TEST_CASE_METHOD(test::World, "a call that would be refused is refused at once in a batch too", "[batches]") {
  queue.max_message_bytes = 3;
  auto& outbox = manager().add<Outbox>("out", a());
  Scope tx = manager().begin({.batch = true});
  SECTION("a statement") { CHECK_THROWS_AS(tx.on(a()).defer("COMMIT"), IllegalState); }
  SECTION("a message") { CHECK_THROWS_AS(tx.on(events()).send("keys", "1234"), IllegalState); }
  SECTION("an outbox's") { CHECK_THROWS_AS(tx.on(outbox).send("", "1"), IllegalState); }
  SECTION("after the end") {
    const auto session = tx.on(a());
    tx.commit();
    CHECK_THROWS_AS(session.defer("DELETE FROM keys"), IllegalState);
  }
}

TEST_CASE_METHOD(Crowd, "an inner transaction does not wait in line while its outer one holds locks",
                 "[batches][C9]") {
  resources = {"b"};
  close_gate();
  manager().run([&](Scope& outer) {
    insert(outer, a(), 1);
    manager().run({.propagation = Propagation::requires_new, .batch = true},
                  [&](Scope& tx) { tx.on(b()).defer("INSERT INTO keys VALUES (1)"); });
  });
  CHECK(db_b.keys() == Keys{1});
}
