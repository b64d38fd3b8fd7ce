#include "tools/bench/workloads.hpp"

#include <troth/postgres.hpp>

#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <future>
#include <random>

namespace bench {
namespace {

using Clock = std::chrono::steady_clock;
using troth::Scope;

constexpr int accounts = 100'000;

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

/// Each client is a thread that calls `transaction(account)` over and over.
template <class Transaction>
std::string measure(const Load& load, Transaction transaction) {
  const Clock::time_point start = Clock::now();
  const auto client = [&] {
    std::minstd_rand random{std::random_device{}()};
    std::vector<Clock::duration> latencies;
    for (Clock::time_point began = Clock::now(); latencies.empty() || began < start + load.length;) {
      transaction(std::uniform_int_distribution{1, accounts}(random));
      const Clock::time_point ended = Clock::now();
      latencies.push_back(ended - std::exchange(began, ended));
    }
    return latencies;
  };
  std::vector<std::future<std::vector<Clock::duration>>> clients(static_cast<std::size_t>(load.clients));
  for (auto& each : clients) each = std::async(std::launch::async, client);
  std::vector<Clock::duration> latencies;
  for (auto& each : clients) std::ranges::copy(each.get(), std::back_inserter(latencies));

  const double tps = static_cast<double>(latencies.size()) / in<std::ratio<1>>(Clock::now() - start);
  std::ranges::sort(latencies);
  const auto percentile = [&](std::size_t percent) {
    return in<std::milli>(latencies[latencies.size() * percent / 100]);
  };
  return fmt::format(
      R"({{"clients": {}, "transactions": {}, "tps": {:.1f}, "p50_ms": {:.3f}, "p99_ms": {:.3f}}})",
      load.clients, latencies.size(), tps, percentile(50), percentile(99));
}

}  // namespace

std::string empty(troth::Manager& manager, const Load& load) {
  const long at_start = io_calls();
  const long to_count = io_calls() - at_start;
  const double scope = nanoseconds_for(load.length / 2, [&] { manager.run([](Scope& /*scope*/) {}); });
  const long calls = io_calls() - at_start - 2 * to_count;
  std::mutex mutex;
  const double lock = nanoseconds_for(load.length / 2, [&] { const std::lock_guard held{mutex}; });
  return fmt::format(R"({{"scope_ns": {:.0f}, "mutex_ns": {:.1f}, "io_calls": {}}})", scope, lock, calls);
}

std::string transfer(troth::Manager& manager, const Load& load) {
  auto& a = manager.get<troth::Postgres>("a");
  auto& b = manager.get<troth::Postgres>("b");
  const char* const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2";
  return measure(load, [&](int account) {
    manager.run([&](Scope& tx) {
      tx.on(a).exec(update, -1, account);
      tx.on(b).exec(update, 1, account);
    });
  });
}

}  // namespace bench
