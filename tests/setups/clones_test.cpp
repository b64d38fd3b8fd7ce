// Disks that were cloned or restored, which look like their originals.

#include "tests/support/either_database.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/replication.hpp"

#include <troth/postgres_journal.hpp>
#include <troth/tcc.hpp>

#include <future>

using namespace troth;
using test::World;
namespace fs = test::fs;

namespace {

/// A clone keeps the inode and the birth time of each file. A hard link does that for the one that is asked.
void clone(const fs::path& folder, const fs::path& to) {
  fs::create_directory(to);
  for (const fs::directory_entry& file : fs::directory_iterator{folder}) {
    if (file.path().filename() == "TROTH") {
      fs::create_hard_link(file, to / "TROTH");
    } else if (file.is_regular_file()) {
      fs::copy(file, to);
    }
  }
}

}  // namespace

TEST_CASE_METHOD(test::EitherDatabase,
                 "a clone of a journal leaves the branches of its living original alone", "[clones]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  sql("CREATE TABLE cloned (k int)");
  const auto transfer = [&](int key) {
    manager().run([&](Scope& tx) {
      tx.on(host()).exec("INSERT INTO cloned VALUES (" + std::to_string(key) + ")");
      insert(tx, b(), key);
    });
  };
  static_cast<void>(host());
  transfer(1);
  clone(folder / "journal", folder / "clone");

  journal().after_decision = [&](const Decision&) {
    Manager twin{{.name = options.name, .logger = log.logger(), .background_recovery = false},
                 rocksdb_journal(folder / "clone")};
    // The original has never prepared through this one, so it shows no life there.
    twin.add<Postgres>("reports", url_b);
    add_host(twin);
    twin.add<Postgres>("b", url_b);
    twin.recover();
  };
  transfer(2);
  CHECK(count("cloned") == 2);
  CHECK(db_b.keys() == Keys{1, 2});
  CHECK_THAT(log.text(), Contains("alive elsewhere"));
  close();
}

TEST_CASE_METHOD(World, "a clone looks for its original on a database that its record of the run lacks",
                 "[clones]") {
  std::atomic<int> cancels = 0;
  const std::vector<TccAction> actions{
      {"pay", [](const TccCall&) { return ""; }, nullptr, [&](const TccCall&) { ++cancels; }}};
  auto& services = manager().add<Tcc>("services", actions);
  journal().after_decision = [&](const Decision&) {
    Manager twin{options, rocksdb_journal(folder / "clone")};
    twin.add<Tcc>("services", actions);
    std::this_thread::sleep_for(100ms);  // An application takes a moment between two resources.
    twin.add<Postgres>("a", url_a);
    CHECK(eventually([&] { return cancels > 0 || Contains("alive elsewhere").match(log.text()); }));
  };
  manager().run([&](Scope& tx) {
    tx.on(services).call("pay", "10");
    clone(folder / "journal", folder / "clone");
    insert(tx, a(), 1);
  });
  CHECK(cancels == 0);
  close();
}

TEST_CASE_METHOD(World, "resolve on a clone is refused while the original lives", "[clones]") {
  commit(1);
  const std::string twin = config_of("twin", false);
  clone(folder / "journal", folder / "twin/journal");

  journal().after_decision = [&](const Decision& decision) {
    const test::Finished resolve = test::run({test::program("troth"), "--config", twin, "resolve",
                                              to_string(decision.transaction), "--rollback", "--yes"});
    CHECK_THAT(resolve.err, Contains("alive elsewhere"));
  };
  commit(2);
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(World, "a restart is not taken for a clone, however slowly the old process closes",
                 "[clones]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port());
  pool.reply_timeout = 300ms;
  relay.at("PREPARE TRANSACTION", test::Relay::Fault::go_silent);
  CHECK_THROWS_AS(commit(1), RolledBack);

  const std::jthread closing{[&] { close(); }};
  std::unique_ptr<Journal> free;
  REQUIRE(eventually([&] {
    try {
      free = rocksdb_journal(folder / "journal");
    } catch (const Error&) {
      // It is still locked.
    }
    return free != nullptr;
  }));
  Manager next{options, std::move(free)};
  next.add<Postgres>("a", db_a.url());
  next.add<Postgres>("b", url_b);
  next.add<Queue>("events", folder / "events");
  CHECK(eventually([&] { return next.recover().clean(); }));
  CHECK_THAT(log.text(), !Contains("alive elsewhere"));
}

TEST_CASE_METHOD(World, "after a restore of the journal, resolve changes only the transaction that it names",
                 "[clones]") {
  options.background_recovery = false;
  journal().before_decision = [](const Decision&) { throw Declined{}; };
  Strings ids;
  for (const int key : {1, 2, 3}) ids.push_back(thrown<InDoubt>([&] { commit(key); }).transaction());
  close();
  // As if the decisions had been made after the backup, and carried out on "a".
  for (const std::string& xid : db_a.prepared()) db_a.sql("COMMIT PREPARED '" + xid + "'");

  for (std::size_t left = ids.size(); const std::string& id : ids) {
    CHECK(command({"resolve", id, "--commit", "--force", "--yes"}).status == (--left > 0 ? 1 : 0));
    CHECK(db_b.prepared().size() == left);
  }
  CHECK(keys() == Keys{1, 2, 3});
}

TEST_CASE("two servers from one image do not pass for one, where their process ids are the same",
          "[clones]") {
  test::Replicated image;
  World world{image.primary};
  image.lose_standby();
  image.standby.tell("start");
  image.standby.tell("promote");
  world.url_b = world.db_a.url_through(image.standby.port());

  world.manager().run([&](Scope& tx) {
    const auto name_without_process = [&](Postgres& database) {
      const auto process = tx.on(database).exec("SELECT pg_backend_pid()")[0][0].as<std::string>();
      std::string name = block_on(database.waits(1h)).sessions.at(0).first;
      REQUIRE(name.ends_with(process));
      return name.substr(0, name.size() - process.size());
    };
    CHECK(name_without_process(world.a()) != name_without_process(world.b()));
  });
}

TEST_CASE_METHOD(World,
                 "resolve takes no whole XID for the start of another, and goes against no earlier resolve",
                 "[clones]") {
  const std::string run = "test-0123456789abcdef-";
  const auto prepare = [&](const std::string& number) {
    db_a.sql("BEGIN; INSERT INTO keys VALUES (" + number + "); PREPARE TRANSACTION 'troth1:" + run + number +
             ":a'");
  };
  commit(0);
  close();
  prepare("10");
  CHECK(command({"resolve", "troth1:" + run + "1:a", "--commit", "--yes"}).status == 2);
  CHECK(db_a.prepared().size() == 1);

  CHECK(command({"resolve", run + "10", "--rollback", "--yes"}).status == 0);
  prepare("10");  // As a branch would be that the first command could not see.
  CHECK_THAT(command({"resolve", run + "10", "--commit", "--yes"}).err, Contains("add --force"));
  CHECK(db_a.keys() == Keys{0});
}

TEST_CASE("a shard that was split off another does not hide the restore of that one", "[clones]") {
  test::Replicated image;
  test::PostgresServer backup{{"--standby-of", std::to_string(image.primary.port())}};
  World world{image.primary};
  image.lose_standby();
  image.standby.tell("start");
  image.standby.tell("promote");
  world.url_b = world.db_a.url_through(image.standby.port());
  world.strand(1, false);

  // As if it had been decided after the backup, carried out, and forgotten.
  test::Sql restored{world.db_a.url_through(backup.port())};
  test::await_replay(world.db_a.sql, restored);
  backup.tell("promote");
  world.url_a = world.db_a.url_through(backup.port());
  CHECK(world.manager().recover().unfinished.at(0).verdict == Verdict::uncertain);
  CHECK(restored.count("pg_prepared_xacts") == 1);
  world.close();
}

TEST_CASE("a clone of a shared journal's server leaves the branches of a living run alone", "[clones]") {
  test::Replicated image;
  World world{image.primary};
  world.lease = 5s;
  world.commit(1);
  image.lose_standby();
  image.standby.tell("start");
  image.standby.tell("promote");
  const std::string cloned = world.db_a.url_through(image.standby.port());
  // With a synchronous standby, or after a plain base backup, the timeline gives nothing away.
  test::Sql{cloned}("UPDATE troth_runs SET timeline = ''");

  // It holds the next decision up, with the branch on "b" prepared.
  world.db_a.sql("BEGIN; LOCK troth_decisions IN SHARE MODE");
  auto client = std::async(std::launch::async, [&] {
    world.manager().run([&](Scope& tx) {
      World::insert(tx, world.a(), 2);
      World::insert(tx, world.b(), 2);
    });
  });
  CHECK(eventually([&] { return !world.db_b.prepared().empty(); }));
  {
    Manager drill{{.name = world.options.name, .logger = world.log.logger(), .background_recovery = false},
                  postgres_journal(cloned, {"a"})};
    drill.add<Postgres>("a", cloned);
    drill.add<Postgres>("b", world.url_b);
    CHECK_THAT(drill.recover().resources.at(0).warnings,
               Catch::Matchers::Predicate<Strings>([](const Strings& all) {
                 return !all.empty() && Contains("alive elsewhere").match(all.back());
               }));
  }
  world.db_a.sql("ROLLBACK");
  CHECK_NOTHROW(client.get());
  CHECK(world.db_b.keys() == Keys{1, 2});
  world.close();
}

TEST_CASE_METHOD(World, "a run shows life to a clone while another clone has just ended its session",
                 "[clones]") {
  const RunId run = parse_transaction_id(manager().run([&](Scope& tx) {
                      write(tx, 1);
                      return tx.id();
                    }))
                        .value()
                        .run;
  Manager twin{{.name = "twin", .logger = log.logger(), .background_recovery = false},
               postgres_journal(url_a, {"a"})};
  Resource& witness = twin.add<Postgres>("b", url_b);
  twin.recover();
  const std::string presence =
      "pg_stat_activity WHERE application_name LIKE 'alive b %" + to_string(run) + "'";
  REQUIRE(db_b.sql("SELECT pg_terminate_backend(pid) FROM " + presence).size() == 1);
  eventually([&] { return db_b.sql.count(presence) == 0; }, 1s);
  CHECK(block_on(witness.shows_life(run)) == true);
}
