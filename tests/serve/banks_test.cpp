// Real processes of `bank` that call each other, and are killed and frozen.

#include "tests/support/catch.hpp"
#include "tests/support/node.hpp"
#include "tests/support/relay.hpp"

#include <csignal>
#include <list>
#include <random>

using test::Node;

namespace {

class Bank {
 public:
  explicit Bank(std::unique_ptr<Node> own) : node(std::move(own)) {}
  Bank(const std::string& name, int server) : Bank(std::make_unique<Node>(name, server)) {}

  void calls(Bank& other) { calls(other, other.node->port, other.port); }
  void calls(Bank& other, int manager_port, int bank_port) {
    node->calls(*other.node, manager_port);
    arguments_.insert(arguments_.end(),
                      {"--call", other.node->name + "=http://127.0.0.1:" + std::to_string(bank_port)});
  }

  void start() {
    Strings command{test::program("bank"),
                    "--config",
                    node->config(),
                    "--seconds",
                    "3600",
                    "--clients",
                    std::to_string(clients),
                    "--serve",
                    "127.0.0.1:" + std::to_string(port)};
    command.insert(command.end(), arguments_.begin(), arguments_.end());
    if (!stop_at.empty()) command.insert(command.begin(), "TROTH_STOP_AT=" + stop_at);
    process.emplace(command);
  }

  void kill() {
    INFO(process.value().err());
    REQUIRE(process.value().kill() == 137);
    for (std::string& id : test::lines_after("committed ", process.value().out()))
      printed.push_back(std::move(id));
    process.reset();
  }

  [[nodiscard]] std::size_t commits() const {
    return printed.size() + (process ? test::lines_after("committed ", process->out()).size() : 0);
  }
  [[nodiscard]] Strings ids() const {
    return node->database->sql("SELECT id FROM transfers ORDER BY id COLLATE \"C\"");
  }

  std::unique_ptr<Node> node;
  int port = test::free_port();
  int clients = 0;
  std::string stop_at;
  std::optional<test::Process> process;
  Strings printed;

 private:
  Strings arguments_;
};

/// The first bank has the clients.
struct Banks {
  Bank& add(const std::string& name) { return all.emplace_back(name, static_cast<int>(all.size() % 2)); }

  void await_commits(std::size_t more) {
    const std::size_t wanted = all.front().commits() + more;
    const bool goes_on = eventually([&] { return all.front().commits() >= wanted; }, 60s);
    for (Bank& bank : all)
      UNSCOPED_INFO(bank.node->name << ": " << bank.process.value().err().substr(0, 3000));
    REQUIRE(goes_on);
  }

  /// A third of the strikes are freezes, during which another bank may be killed.
  void strike(int times) {
    std::mt19937 random{20270102};
    const auto any = [&]() -> Bank& {
      return *std::next(all.begin(), static_cast<long>(random() % all.size()));
    };
    all.front().clients = 4;
    for (Bank& bank : all) bank.start();
    for (int struck = 0; struck < times; ++struck) {
      CAPTURE(struck);
      await_commits(1 + random() % 12);
      Bank* const frozen = random() % 3 == 0 ? &any() : nullptr;
      if (frozen != nullptr) frozen->process.value().signal(SIGSTOP);
      Bank& victim = any();
      if (&victim != frozen) {
        victim.kill();
        victim.start();
      }
      if (frozen == nullptr) continue;
      // The length of the freeze is the fault. Some outlast a part's wait for its caller, and a lease.
      std::this_thread::sleep_for(troth::Duration{random() % 8 == 0 ? 2500 : random() % 300});
      frozen->process.value().signal(SIGCONT);
    }
    await_commits(1);
  }

  void audit() {
    Bank& top = all.front();
    top.kill();
    const test::Finished recovery = top.node->command({"recover", "--wait", "60"});
    INFO(recovery.out << recovery.err);
    CHECK(recovery.status == 0);
    const Strings ids = top.ids();
    for (Bank& bank : all) {
      CAPTURE(bank.node->name);
      CHECK(eventually(
          [&] { return bank.node->prepared() == 0 && bank.node->command({"status"}).status == 0; }));
      CHECK((bank.ids() == ids));
    }
    for (Bank& bank : all) {
      if (bank.process) bank.kill();
      std::ranges::sort(bank.printed);
      CHECK(std::ranges::includes(ids, bank.printed));
    }
  }

  std::list<Bank> all;
};

}  // namespace

TEST_CASE_METHOD(Banks, "a chain of three banks is killed and frozen 100 times", "[service_kills]") {
  Bank& first = add("first");
  Bank& middle = add("middle");
  first.calls(middle);
  middle.calls(add("last"));
  strike(100);
  audit();
}

TEST_CASE_METHOD(Banks, "a diamond of banks is killed and frozen 100 times", "[service_kills][S3]") {
  Bank& top = add("top");
  Bank& bottom = add("bottom");
  for (const char* name : {"left", "right"}) {
    Bank& side = add(name);
    top.calls(side);
    side.calls(bottom);
  }
  strike(100);
  audit();
}

TEST_CASE_METHOD(Banks, "two replicas behind a round-robin proxy are killed and frozen 100 times",
                 "[service_kills][S7]") {
  Bank& top = add("top");
  Bank& one = add("ledger");
  Bank& other = all.emplace_back(one.node->replica());
  test::Relay managers{one.node->port};
  test::Relay banks{one.port};
  managers.alternate_with(other.node->port);
  banks.alternate_with(other.port);
  top.calls(one, managers.port(), banks.port());
  strike(100);
  audit();
  CHECK_FALSE(one.printed.empty());
  CHECK_FALSE(other.printed.empty());
}

TEST_CASE_METHOD(Banks, "a kill at any step of either side leaves all or nothing, and no lock",
                 "[services][S5][S6]") {
  const auto [is_caller, point, commits] = GENERATE(table<bool, std::string, bool>({
      {true, "before end_work", false},
      {true, "before record_decision", false},
      {true, "after record_decision", true},
      {true, "before forget", true},
      {false, "before prepare", false},
      {false, "before record_vote", false},
      {false, "after record_vote", false},
      {false, "before record_decision", true},
      {false, "after record_decision", true},
      {false, "after commit_prepared", true},
  }));
  CAPTURE(is_caller, point);
  Bank& caller = add("caller");
  Bank& service = add("service");
  caller.calls(service);
  for (Bank& bank : all) bank.node->database->sql("CREATE TABLE transfers (id varchar(80) PRIMARY KEY)");
  Bank& victim = is_caller ? caller : service;
  victim.stop_at = point;
  caller.clients = 1;
  service.start();
  REQUIRE(eventually([&] { return caller.node->command({"doctor"}).status == 0; }));
  caller.start();
  REQUIRE(victim.process.value().wait_until_stopped());
  victim.kill();
  victim.stop_at.clear();
  // Once the service is down, no further transfer can commit.
  if (!is_caller) caller.kill();
  caller.clients = 0;
  for (Bank& bank : all) {
    if (!bank.process) bank.start();
  }
  CHECK(eventually([&] { return service.node->prepared() == 0 && service.node->working() == 0; }));
  audit();
  CHECK(caller.ids().size() == (commits ? 1 : 0));
}
