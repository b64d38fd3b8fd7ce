#include "tools/bench/workloads.hpp"

#include "config/table.hpp"

#include <troth/config.hpp>
#include <troth/postgres.hpp>
#include <troth/queue.hpp>

#include <fmt/core.h>
#include <sys/resource.h>
#include <pqxx/connection>
#include <pqxx/transaction>
#include <pqxx/version>

#include <algorithm>
#include <barrier>
#include <fstream>
#include <future>
#include <random>

namespace bench {
namespace {

using Clock = std::chrono::steady_clock;
using troth::Scope;

constexpr int accounts = 100'000;
const char* const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2";

template <class Unit>
double in(Clock::duration length) {
  return std::chrono::duration<double, Unit>{length}.count();
}

/// The read and write system calls of this thread so far.
long io_calls() {
  std::ifstream counters{"/proc/thread-self/io"};
  long calls = 0;
  std::string name;
  for (long value = 0; counters >> name >> value;) calls += name.starts_with("sysc") ? value : 0;
  return calls;
}

template <class Call>
double nanoseconds_for(troth::Duration length, Call call) {
  constexpr int batch = 1000;
  long count = 0;
  const Clock::time_point start = Clock::now();
  for (; count == 0 || Clock::now() < start + length; count += batch) {
    for (int i = 0; i < batch; ++i) call();
  }
  return in<std::nano>(Clock::now() - start) / static_cast<double>(count);
}

/// One that returns false is not.
template <class Transaction>
bool is_counted(Transaction& transaction, int account) {
  if constexpr (std::is_void_v<decltype(transaction(account))>) {
    transaction(account);
    return true;
  } else {
    return transaction(account);
  }
}

/// Each client is a thread that calls `transaction(account)` over and over. The clock starts after a
/// second, as the floor's does: a new backend is slow until it has touched its pages.
template <class Transaction>
std::string measure(const Load& load, Transaction transaction) {
  const Clock::time_point warm_at = troth::after(std::min(load.length, troth::Duration{1000}));
  Clock::time_point start;
  std::barrier warm{load.clients, [&]() noexcept { start = Clock::now(); }};
  const auto client = [&] {
    std::minstd_rand random{std::random_device{}()};
    try {
      do {
        transaction(std::uniform_int_distribution{1, accounts}(random));
      } while (Clock::now() < warm_at);
    } catch (...) {
      warm.arrive_and_drop();
      throw;
    }
    warm.arrive_and_wait();
    std::vector<Clock::duration> latencies;
    for (Clock::time_point began = Clock::now(); latencies.empty() || began < start + load.length;) {
      const bool counts = is_counted(transaction, std::uniform_int_distribution{1, accounts}(random));
      const Clock::time_point ended = Clock::now();
      if (counts) latencies.push_back(ended - began);
      began = ended;
    }
    return latencies;
  };
  std::vector<std::future<std::vector<Clock::duration>>> clients(static_cast<std::size_t>(load.clients));
  for (auto& each : clients) each = std::async(std::launch::async, client);
  std::vector<Clock::duration> latencies;
  for (auto& each : clients) std::ranges::copy(each.get(), std::back_inserter(latencies));

  // As the floor counts: those that began in the period. One that waits out a deadlock does not stretch it.
  const Clock::duration period =
      load.length.count() > 0 ? Clock::duration{load.length} : Clock::now() - start;
  const double tps = static_cast<double>(latencies.size()) / in<std::ratio<1>>(period);
  std::ranges::sort(latencies);
  const auto percentile = [&](std::size_t percent) {
    return in<std::milli>(latencies[latencies.size() * percent / 100]);
  };
  rusage usage{};
  ::getrusage(RUSAGE_SELF, &usage);
  return fmt::format(
      R"({{"clients": {}, "tps": {:.1f}, "p50_ms": {:.3f}, "p99_ms": {:.3f}, "peak_mib": {}}})", load.clients,
      tps, percentile(50), percentile(99), usage.ru_maxrss / 1024);
}

}  // namespace

std::string empty(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  const long at_start = io_calls();
  const long to_count = io_calls() - at_start;
  const double scope = nanoseconds_for(load.length / 2, [&] { manager.run([](Scope& /*scope*/) {}); });
  const long calls = io_calls() - at_start - 2 * to_count;
  std::mutex mutex;
  const double lock = nanoseconds_for(load.length / 2, [&] { const std::lock_guard held{mutex}; });
  return fmt::format(R"({{"scope_ns": {:.0f}, "mutex_ns": {:.1f}, "io_calls": {}}})", scope, lock, calls);
}

std::string transfer(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  auto& a = manager.get<troth::Postgres>("a");
  auto& b = manager.get<troth::Postgres>("b");
  // Deferred statements reach both servers at once, so two transfers can lock in opposite order.
  const troth::Options options{.retry = {.attempts = 20}, .batch = load.batch};
  const bool defers = load.deferred || load.batch;
  const auto move = [&](int from, int to) {
    manager.run(options, [&](Scope& tx) {
      if (defers) {
        tx.on(a).defer(troth::Rows{1}, update, -1, from);
        tx.on(b).defer(troth::Rows{1}, update, 1, to);
      } else {
        tx.on(a).exec(update, -1, from);
        tx.on(b).exec(update, 1, to);
      }
    });
  };
  return measure(load, [&](int account) {
    const int to = load.hot ? 1 : account;
    if (!defers || load.fail_one_in == 0 || account % load.fail_one_in != 0) {
      move(account, to);
      return true;
    }
    try {
      move(-account, to);
    } catch (const troth::RolledBack&) {
      return false;
    }
    throw std::logic_error{"a transfer from no account has committed"};
  });
}

std::string single(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  auto& a = manager.get<troth::Postgres>("a");
  return measure(load,
                 [&](int account) { manager.run([&](Scope& tx) { tx.on(a).exec(update, 0, account); }); });
}

std::string plain(const Load& load) {
  std::optional<troth::config::Table> resources = troth::config::Table{load.config}.table("resources");
  const std::string url = resources.value().table("a").value().required(&troth::Settings::text, "url");
  return measure(load, [&](int account) {
    thread_local std::optional<pqxx::connection> connection;
    if (!connection) connection.emplace(url).prepare("update", update);
    pqxx::work work{*connection};
#if PQXX_VERSION_MAJOR * 100 + PQXX_VERSION_MINOR >= 710
    work.exec(pqxx::prepped{"update"}, pqxx::params{0, account});
#else
    work.exec_prepared("update", 0, account);
#endif
    work.commit();
  });
}

std::string read_only(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  const std::array databases{&manager.get<troth::Postgres>("a"), &manager.get<troth::Postgres>("b")};
  return measure(load, [&](int account) {
    manager.run([&](Scope& tx) {
      for (troth::Postgres* database : databases)
        tx.on(*database).exec("SELECT balance FROM accounts WHERE id = $1", account);
    });
  });
}

std::string with_queue(const Load& load) {
  troth::Manager manager = troth::open(load.config);
  auto& a = manager.get<troth::Postgres>("a");
  auto& events = manager.get<troth::Queue>("events");
  return measure(load, [&](int account) {
    manager.run([&](Scope& tx) {
      tx.on(a).exec(update, 0, account);
      tx.on(events).send("updated", std::to_string(account));
    });
  });
}

}  // namespace bench
