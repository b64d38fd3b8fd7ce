#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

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

TEST_CASE("hello needs no server", "[examples]") {
  const test::TemporaryFolder folder;
  CHECK(test::run({program("hello"), folder.path()}).out == "hello, world\n");
}

TEST_CASE("the tour uses each form of a scope", "[examples]") {
  const test::TemporaryFolder folder;
  CHECK(test::run({program("tour"), folder.path()}).out == "committed\ntea\nmilk\nsugar\n");
}

TEST_CASE("the quickstart tells its story", "[examples]") {
  const test::Finished result =
      test::run({"TROTH_PROGRAMS=" + program("").string(), test::source("tools/quickstart")});
  INFO(result.out << result.err);
  CHECK(result.status == 0);
  CHECK_THAT(result.out, Contains("prepared") && Contains("The same ids are in all three places"));
}
