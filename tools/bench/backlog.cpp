// The workloads whose cost could grow with what has piled up.

#include "tools/bench/workloads.hpp"

#include "config/plan.hpp"

#include <troth/postgres.hpp>
#include <troth/queue.hpp>

#include <fmt/core.h>
#include <spdlog/logger.h>

namespace bench {
namespace {

using Clock = std::chrono::steady_clock;
using troth::Scope;

/// Stops each commit just after its decision is durable, as a crash there would.
class StoppingJournal final : public troth::Journal {
 public:
  explicit StoppingJournal(const std::filesystem::path& path) : real_(troth::rocksdb_journal(path)) {}

  troth::Task<> record(const troth::Decision& decision) override {
    co_await real_->record(decision);
    throw troth::ResourceError{"stopped by the benchmark"};
  }
  troth::Task<> record(const troth::Run& run) override { return real_->record(run); }
  troth::Task<> record(const troth::Intervention& entry) override { return real_->record(entry); }
  void forget(troth::RunId /*run*/) override {}
  void forget(const troth::TransactionId& /*transaction*/) override {}
  troth::Task<std::vector<troth::Run>> runs() override { return real_->runs(); }
  troth::Task<std::vector<troth::Decision>> decisions() override { return real_->decisions(); }
  troth::Task<std::vector<troth::Intervention>> interventions() override { return real_->interventions(); }

 private:
  std::unique_ptr<troth::Journal> real_;
};

void strand_transfers(troth::config::Plan plan, int count) {
  plan.manager.background_recovery = false;
  plan.manager.max_backlog = SIZE_MAX;
  troth::Manager manager{plan.manager, std::make_unique<StoppingJournal>(plan.journal)};
  for (const auto& resource : plan.resources) resource.build(manager, resource.name, troth::Access::create);
  for (int account = 1; account <= count; ++account) {
    try {
      manager.run([&](Scope& tx) {
        tx.on(manager.get<troth::Postgres>("a"))
            .defer("UPDATE accounts SET balance = balance - 1 WHERE id = $1", account);
        tx.on(manager.get<troth::Postgres>("b"))
            .defer("UPDATE accounts SET balance = balance + 1 WHERE id = $1", account);
      });
    } catch (const troth::InDoubt&) {
      // As intended.
    }
  }
}

}  // namespace

std::string recovery(const Load& load) {
  const troth::OpenOptions options{.access = troth::Access::existing,
                                   .logger = std::make_shared<spdlog::logger>("silent")};
  strand_transfers(troth::config::read_plan(load.config, options), load.count);
  const Clock::time_point start = Clock::now();
  const troth::Report report = troth::open(load.config, options).recover();
  const std::chrono::duration<double> length = Clock::now() - start;
  if (!report.clean()) throw troth::ResourceError{"recovery left something unfinished"};
  return fmt::format(R"({{"recovered": {}, "seconds": {:.3f}}})", report.finished.size(), length.count());
}

std::string defer(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  auto& database = manager.get<troth::Postgres>("a");
  manager.run([&](Scope& tx) {
    for (const std::string table : {"heads", "lines"}) {
      tx.on(database).exec("CREATE TABLE IF NOT EXISTS " + table + " (n bigint)");
      tx.on(database).exec("TRUNCATE " + table);
    }
  });
  const Clock::time_point start = Clock::now();
  manager.run([&](Scope& tx) {
    for (int i = 0; i < load.count; ++i)
      tx.on(database).defer(
          i < load.count / 2 ? "INSERT INTO heads VALUES ($1)" : "INSERT INTO lines VALUES ($1)", i);
  });
  const std::chrono::duration<double> length = Clock::now() - start;
  return fmt::format(R"({{"statements": {}, "seconds": {:.4f}}})", load.count, length.count());
}

std::string receive(const Load& load) {
  constexpr int batch = 1000;
  troth::Manager manager = troth::open(load.config);
  auto& events = manager.get<troth::Queue>("events");
  const auto in_batches = [&](int count, auto call) {
    for (int left = count; left > 0; left -= batch) {
      manager.run([&](Scope& tx) {
        for (int i = 0; i < std::min(left, batch); ++i) call(tx.on(events));
      });
    }
  };
  const auto send = [](const troth::Queue::Session& queue) { queue.send("backlog", std::string(100, 'x')); };
  const auto take = [](const troth::Queue::Session& queue) { queue.receive("backlog").value(); };
  const auto microseconds_for_one = [&] {
    const Clock::time_point start = Clock::now();
    for (int i = 0; i < batch; ++i) in_batches(1, take);
    return std::chrono::duration<double, std::micro>{Clock::now() - start}.count() / batch;
  };

  in_batches(load.count + batch, send);
  const double waiting = microseconds_for_one();
  in_batches(load.count, take);
  in_batches(batch, send);
  return fmt::format(R"({{"messages": {}, "waiting_us": {:.1f}, "consumed_us": {:.1f}}})", load.count,
                     waiting, microseconds_for_one());
}

}  // namespace bench
