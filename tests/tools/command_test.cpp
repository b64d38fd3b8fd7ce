#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <sys/stat.h>

#include <csignal>

using test::program;
using test::World;

TEST_CASE_METHOD(World, "status and a dry run change nothing, and recover finishes", "[command]") {
  const std::string id = strand(1, true);
  for (const Strings& arguments :
       {Strings{"status"}, Strings{"recover", "--dry-run"}, Strings{"status", "--json"}}) {
    const test::Finished result = command(arguments);
    CHECK(result.status == 1);
    CHECK_THAT(result.out, Contains(id));
    CHECK(prepared() == 2);
  }
  CHECK(command({"recover"}).status == 0);
  CHECK(command({"status"}).status == 0);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "the command never creates a journal", "[command][C14]") {
  for (const char* verb : {"status", "recover"}) {
    const test::Finished result = command({verb});
    CHECK(result.status == 2);
    CHECK_THAT(result.err, Contains("there is no journal"));
  }
  CHECK(!test::fs::exists(folder / "journal"));
  CHECK(!test::fs::exists(folder / "events"));
  CHECK(test::run({program("troth"), "frobnicate"}).status == 2);
}

TEST_CASE_METHOD(World,
                 "others' prepared transactions are listed and untouched, and only an unknown run's count",
                 "[command]") {
  open();
  close();
  db_a.sql("BEGIN; INSERT INTO keys VALUES (7); PREPARE TRANSACTION E'theirs\\x1b[2J'");
  const test::Finished foreign = command({"recover"});
  CHECK(foreign.status == 0);
  CHECK_THAT(foreign.out, Contains("theirs\\x1b[2J"));

  test::fs::rename(folder / "journal", folder / "first");
  const std::string id = strand(1, false);
  test::fs::rename(folder / "journal", folder / "second");
  test::fs::rename(folder / "first", folder / "journal");
  const test::Finished unknown = command({"recover"});
  CHECK(unknown.status == 1);
  CHECK_THAT(unknown.out, Contains(id));
  CHECK(prepared() == 3);
}

TEST_CASE_METHOD(World, "a resource that does not answer makes the status 1", "[command]") {
  open();
  close();
  url_b = "postgresql://app:hunter2@127.0.0.1:1/nothing";
  const test::Finished result = command({"status"});
  CHECK(result.status == 1);
  CHECK_THAT(result.out + result.err, Contains("127.0.0.1:1") && !Contains("hunter2"));
}

TEST_CASE_METHOD(World, "status and recover beside a busy bank disturb nothing, and count nothing",
                 "[command]") {
  test::Process bank{{program("bank"), "--config", config(), "--clients", "4", "--seconds", "600"}};
  REQUIRE(eventually([&] { return !bank.out().empty(); }));
  for (int round = 0; round < 40; ++round) {
    const test::Finished result = command({round % 2 == 0 ? "status" : "recover"});
    CHECK(result.out == "Nothing is unfinished.\n");
  }
  bank.signal(SIGSTOP);
  CHECK_THAT(command({"status"}).err, Contains("does not answer"));
  bank.kill();
  CHECK(bank.err().empty());
  CHECK(command({"recover"}).status == 0);
  audit_bank(test::lines_after("committed ", bank.out()));
}

TEST_CASE("the socket is its owner's alone, and works under a long path", "[command]") {
  const test::TemporaryFolder folder;
  const test::fs::path deep = folder / std::string(200, 'd') / "é x";
  test::fs::create_directories(deep);
  test::write_file(deep / "troth.toml", "[journal]\npath = 'journal'\n");
  const troth::Manager manager = troth::open(deep / "troth.toml");
  struct stat socket {};
  REQUIRE(::stat((deep / "journal/control.sock").c_str(), &socket) == 0);
  CHECK(socket.st_mode == (S_IFSOCK | 0600));
  CHECK(test::run({"TROTH_CONFIG=" + (deep / "troth.toml").string(), program("troth"), "status"}).status ==
        0);
  CHECK(test::run({"--chdir=" + deep.string(), program("troth"), "--json", "recover"}).status == 0);
}

TEST_CASE("each command has help with an example, and a mistake gets a hint", "[command]") {
  for (const char* name :
       {"status", "show", "recover", "resolve", "forget", "confirm-move", "history", "schema", "doctor"}) {
    const test::Finished help = test::run({program("troth"), name, "--help"});
    CHECK(help.status == 0);
    CHECK_THAT(help.out, Contains(std::string{"Example: troth "} + name) && Contains("--json"));
    for (const std::string& line : test::lines_after("", help.out)) CHECK(line.size() <= 80);
  }
  CHECK_THAT(test::run({program("troth"), "--version"}).out, Catch::Matches("troth [0-9.]+\n"));
  CHECK_THAT(test::run({program("troth"), "stauts"}).err, Contains("did you mean \"status\""));
  CHECK_THAT(test::run({program("troth"), "status", "--json", "--config", "/nowhere"}).out,
             Contains("\"error\": \"cannot read"));
}

TEST_CASE("doctor gives each finding its fix, and creates nothing", "[command]") {
  test::PostgresServer careless{{"fsync=off", "synchronous_commit=off", "max_prepared_transactions=2"}};
  World world{test::PostgresServer::shared(0), careless};
  const test::Finished ill = world.command({"doctor", "--json"});
  CHECK(ill.status == 1);
  CHECK_THAT(ill.out, Contains("set fsync = on") && Contains("set synchronous_commit = on") &&
                          Contains("set max_prepared_transactions"));
  CHECK(!test::fs::exists(world.folder / "journal"));

  world.url_b = world.url_a;
  world.config();
  world.open();
  CHECK_THAT(world.command({"doctor"}).out,
             Contains("a running application has it open") && Contains("No problem was found"));
}

TEST_CASE_METHOD(World, "the stock command keeps what it cannot finish, and an application's own finishes it",
                 "[command]") {
  strand(1, true);
  std::string text = test::read_file(config());
  test::write_file(folder / "troth.toml", text.replace(text.find("'queue'\npath"), 12, "'mailbox'\nfolder"));
  const test::Finished stock = command({"recover"});
  CHECK(stock.status == 1);
  CHECK_THAT(stock.out, Contains("events: unknown") && Contains("does not know its type"));
  CHECK(test::run({program("own_troth"), "recover", "--config", folder / "troth.toml"}).status == 0);
  CHECK(keys() == Keys{1});
}

TEST_CASE("hello needs no server", "[examples]") {
  const test::TemporaryFolder folder;
  CHECK(test::run({program("hello"), folder.path()}).out == "hello, world\n");
}

TEST_CASE_METHOD(World, "the example of values reads back what it sent", "[examples]") {
  CHECK(test::run({program("values"), url_a, folder / "journal"}).status == 0);
}

TEST_CASE("the tour uses each form of a scope", "[examples]") {
  const test::TemporaryFolder folder;
  CHECK(test::run({program("tour"), folder.path()}).out == "committed\ntea\nmilk\nsugar\n");
}

TEST_CASE("the custom resource passes the kit, and commits", "[examples]") {
  const test::TemporaryFolder folder;
  const test::Finished result = test::run({program("custom_resource"), folder.path()});
  CHECK(result.err + result.out == "wrote 12 bytes\n");
}

TEST_CASE("the quickstart tells its story", "[examples]") {
  const test::Finished result =
      test::run({"TROTH_PROGRAMS=" + program("").string(), test::source("tools/quickstart")});
  INFO(result.out << result.err);
  CHECK(result.status == 0);
  CHECK_THAT(result.out, Contains("prepared") && Contains("The same ids are in all three places"));
}
