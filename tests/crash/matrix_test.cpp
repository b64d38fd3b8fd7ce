#include "tests/support/catch.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <csignal>

using test::Process;
using test::program;

namespace {

struct Matrix : test::World {
  Matrix() { url_b = db_b.url_through(relay.port()); }

  /// Runs the program up to the failure point, strikes, and lets what is left of it end.
  std::string strike(const std::string& point, const std::string& fault, Strings arguments) {
    arguments.insert(arguments.begin(), "TROTH_STOP_AT=" + point);
    Process process{arguments};
    REQUIRE(process.wait_until_stopped());
    if (fault == "kill the application") process.kill();
    if (fault == "drop the reply") relay.lose_next_replies();
    if (fault == "kill the server") db_b.server.tell("crash");
    process.signal(SIGCONT);
    if (fault == "kill the server") {
      eventually([&] { return !process.out().empty() || !process.is_running(); });
      db_b.server.tell("start");
    }
    REQUIRE(eventually([&] { return !process.is_running(); }));
    INFO(process.err());
    REQUIRE((process.wait() < 2 || fault == "kill the application"));
    relay.retarget(db_b.server.port());
    return process.out();
  }

  void recover() {
    const test::Finished result = command({"recover"});
    INFO(result.out << result.err);
    REQUIRE(result.status == 0);
    REQUIRE(prepared() == 0);
  }

  test::Relay relay{db_b.server.port()};
};

const Strings faults{"kill the application", "kill the server", "drop the reply"};

}  // namespace

TEST_CASE_METHOD(Matrix,
                 "a fault at any step of a commit or rollback leaves all or nothing, as the caller was told",
                 "[matrix]") {
  enum Must { nothing, all, either };
  const auto [kind, point, must] = GENERATE(table<std::string, std::string, Must>({
      {"two-phase", "before admit", either},
      {"two-phase", "before prepare", either},
      {"two-phase", "after prepare", either},
      {"two-phase", "before record_decision", either},
      {"two-phase", "after record_decision", all},
      {"two-phase", "after commit_prepared", all},
      {"two-phase", "before forget", all},
      {"one-phase", "before commit_one_phase", either},
      {"one-phase", "after commit_one_phase", all},
      {"no-vote", "before rollback_prepared", nothing},
      {"no-vote", "after rollback_prepared", nothing},
  }));
  const std::string fault = GENERATE(from_range(faults));
  CAPTURE(kind, point, fault);

  const std::string told = strike(point, fault, {program("subject"), config(), kind});
  recover();
  const bool committed = !(kind == "one-phase" ? db_b.keys() : keys()).empty();
  if (must != either) CHECK(committed == (must == all));
  if (fault == "kill the application") CHECK(committed == (must == all));
  if (told == "committed" || told == "rolled back") CHECK(committed == (told == "committed"));
  if (told == "in doubt") CHECK(kind == "one-phase");
}

TEST_CASE_METHOD(Matrix, "a fault at any step of recovery changes no outcome", "[matrix]") {
  const auto point = GENERATE(as<std::string>{}, "after scan", "before recovery_step", "after recovery_step",
                              "before recovery_forget");
  const std::string fault = GENERATE(from_range(faults));
  CAPTURE(point, fault);
  strand(1, true);
  strand(2, false);
  strike(point, fault, {program("troth"), "recover", "--config", config()});
  recover();
  CHECK(keys() == Keys{1});
}
