#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <troth/postgres_journal.hpp>

using namespace troth;
namespace fs = test::fs;

namespace {

/// The world is the first instance. Its queue is copied for a second one, on the same shared journal.
struct TwoInstances : test::World {
  TwoInstances() {
    lease = 1s;
    options.recovery_interval = 50ms;
    config_of("second", true);
  }

  void copy_files() const { fs::copy(folder / "events", second_folder); }

  /// A clone of a disk keeps the inode and the birth time of each file, as a link does.
  void clone_disk() const {
    copy_files();
    fs::remove(second_folder / "TROTH");
    fs::create_hard_link(folder / "events/TROTH", second_folder / "TROTH");
  }

  Manager& second() {
    if (second_) return *second_;
    second_.emplace(ManagerOptions{.name = "test", .logger = second_log.logger(), .recovery_interval = 50ms},
                    postgres_journal(url_a, {"a", *lease}));
    second_->add<Postgres>("a", url_a);
    second_->add<Postgres>("b", url_b);
    second_->add<Queue>("events", second_folder);
    return *second_;
  }
  void close_second() { second_.reset(); }

  Keys drain_second() {
    return second().run([&](Scope& tx) {
      Keys keys;
      while (const auto message = tx.on(second().get<Queue>("events")).receive("keys"))
        keys.push_back(std::stoi(message->body));
      return keys;
    });
  }

  test::Finished confirm_second() {
    return test::run(
        {test::program("troth"), "confirm-move", "--yes", "--config", folder / "second/troth.toml"});
  }

  /// Leaves all three branches prepared, as the death of the first instance does. Only a local journal has
  /// the hooks for that, so its records are then moved to the shared one.
  void die_in_commit(int key, bool decided) {
    const std::optional<Duration> shared_lease = std::exchange(lease, std::nullopt);
    const RunId run = parse_transaction_id(strand(key, decided)).value().run;
    lease = shared_lease;

    const auto shared = postgres_journal(url_a, {"a", *lease});
    shared->join({"test", [&] { return run; }, Log{log.logger()}});
    {
      const auto local = rocksdb_journal(folder / "journal");
      block_on(shared->record(block_on(local->runs()).at(0)));
      for (const Decision& decision : block_on(local->decisions())) block_on(shared->record(decision));
    }
    fs::remove_all(folder / "journal");
  }

  /// Whether the second instance has taken over the dead runs, and had its chance to forget their work.
  bool second_takes_over() {
    const bool is_alone = eventually([&] {
      const Report report = second().recover();
      return std::ranges::count(report.instances.value(), RunState::dead, &InstanceReport::state) + 1 ==
             std::ssize(report.instances.value());
    });
    second().recover();
    return is_alone;
  }

  fs::path second_folder = folder / "second/events";
  test::LogBook second_log;

 private:
  std::optional<Manager> second_;
};

std::multiset<Verdict> verdicts(const std::vector<TransactionReport>& transactions) {
  std::multiset<Verdict> found;
  for (const TransactionReport& transaction : transactions) found.insert(transaction.verdict);
  return found;
}

std::string warnings_of(const Report& report) {
  std::string text;
  for (const ResourceReport& resource : report.resources) {
    for (const std::string& warning : resource.warnings) text += warning + "\n";
  }
  return text;
}

}  // namespace

TEST_CASE_METHOD(TwoInstances, "a copy of a queue does not call the original's branch done",
                 "[queue][copies]") {
  const bool is_a_clone = GENERATE(false, true);
  const bool was_in_use = GENERATE(false, true);
  commit(1);
  CHECK(drain() == Keys{1});
  if (!was_in_use) close();
  is_a_clone ? clone_disk() : copy_files();
  die_in_commit(2, true);

  REQUIRE(second_takes_over());
  const Report report = second().status();
  REQUIRE(report.unfinished.size() == 1);
  CHECK_THAT(report.unfinished[0].branches.at(2).detail,
             Contains(is_a_clone ? "never held this branch" : "another queue"));

  close_second();
  options.background_recovery = false;
  CHECK(verdicts(manager().recover().finished) == std::multiset{Verdict::commit});
  CHECK(drain() == Keys{2});
}

TEST_CASE("a clone that was taken while its queue was open knows only the prepares before that",
          "[queue][copies]") {
  const test::TemporaryFolder folder;
  const ResourceContext context{"events", [] { return RunId{1}; }, Log{nullptr}};
  Queue original{context, folder / "original"};
  const auto prepare = [&](std::uint64_t sequence) {
    const Xid xid{{RunId{1}, sequence, "test"}, "events"};
    const std::string receipt = block_on(original.begin({xid})->prepare());
    REQUIRE(block_on(original.commit(xid)) == Ending::committed);
    return Participant{"events", "", receipt};
  };
  const Participant before = prepare(1);
  fs::copy(folder / "original", folder / "clone");
  const Participant later = prepare(2);

  Queue clone{context, folder / "clone"};
  CHECK(block_on(clone.inquire(before)) == Ending::unknown);
  CHECK_THROWS_AS(block_on(clone.inquire(later)), ResourceError);
  CHECK(block_on(original.inquire(later)) == Ending::unknown);
}

TEST_CASE_METHOD(TwoInstances, "a copy leaves the messages and branches that came with it to the original",
                 "[queue][copies]") {
  commit(1);
  die_in_commit(2, true);
  die_in_commit(3, false);
  copy_files();

  REQUIRE(second_takes_over());
  second().run([&](Scope& tx) { tx.on(second().get<Queue>("events")).send("keys", "4"); });
  close_second();
  CHECK(drain_second() == Keys{4});
  CHECK_THAT(warnings_of(second().status()), Contains("is a copy, and withholds"));
  CHECK(eventually([&] { return Contains("is a copy, and withholds").match(second_log.text()); }));
  close_second();

  options.background_recovery = false;
  CHECK(verdicts(manager().recover().finished) == std::multiset{Verdict::commit, Verdict::roll_back});
  CHECK(keys() == Keys{1, 2});

  options.background_recovery = true;
  open();
  commit(5);
  CHECK_THAT(confirm_second().err, Contains("still uses the original"));
  CHECK(drain_second().empty());
}

TEST_CASE_METHOD(TwoInstances, "a queue that was moved finishes and delivers all, once that is confirmed",
                 "[queue][copies]") {
  commit(1);
  die_in_commit(2, true);
  die_in_commit(3, false);
  copy_files();
  REQUIRE(second_takes_over());
  CHECK(drain_second().empty());
  close_second();

  const test::Finished confirmed = confirm_second();
  CAPTURE(confirmed.out, confirmed.err);
  CHECK(confirmed.status == 0);
  CHECK(drain_second() == Keys{1, 2});
  const Report report = second().recover();
  CHECK(report.clean());
  CHECK(warnings_of(report).empty());
  CHECK(eventually([&] { return second().recover().instances.value().size() == 1; }));
}

TEST_CASE_METHOD(TwoInstances, "two instances on clones of one disk are warned", "[queue][copies]") {
  commit(1);
  CHECK(warnings_of(manager().status()).empty());
  clone_disk();
  CHECK_THAT(warnings_of(second().status()), Contains("a clone of the other's disk"));
}

TEST_CASE_METHOD(test::World, "a backup of a queue says so, and presumes no rollback", "[queue][copies]") {
  commit(1);
  strand(2, true);
  fs::copy(folder / "events", folder / "backup");
  options.background_recovery = false;
  REQUIRE(manager().recover().finished.size() == 1);
  close();
  fs::rename(folder / "events", folder / "old");
  fs::rename(folder / "backup", folder / "events");

  const Report report = manager().recover();
  CHECK(report.finished.empty());
  CHECK(report.unfinished.size() == 1);
  CHECK_THAT(warnings_of(report), Contains("is a copy, and delivers"));
  CHECK(drain() == Keys{1});
}

TEST_CASE_METHOD(test::World, "a copy of a queue rolls back an undecided branch only once it is confirmed",
                 "[queue][copies]") {
  strand(1, false);
  fs::rename(folder / "events", folder / "old");
  const bool is_renamed = GENERATE(false, true);
  is_renamed ? fs::rename(folder / "old", folder / "events") : fs::copy(folder / "old", folder / "events");
  CHECK(command({"recover"}).status == (is_renamed ? 0 : 1));
  CHECK(Contains("is a copy").match(command({"doctor"}).out) == !is_renamed);
  CHECK(command({"confirm-move", "--yes"}).status == 0);
  CHECK(warnings_of(manager().status()).empty());
  CHECK(keys().empty());
}
