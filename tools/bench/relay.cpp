#include "tools/bench/consumer.hpp"
#include "tools/bench/workloads.hpp"

#include <troth/config.hpp>
#include <troth/outbox.hpp>
#include <troth/rabbitmq.hpp>

#include <fmt/core.h>
#include <sys/resource.h>

#include <atomic>
#include <future>

namespace bench {

std::string relay(const Load& load) {
  using Clock = std::chrono::steady_clock;
  constexpr int keys = 1000;
  std::unique_ptr<troth::Sink> sink = troth::rabbitmq_sink(load.broker);
  troth::Manager manager = troth::open(load.config);
  auto& outbox = manager.add<troth::Outbox>("bench", manager.get<troth::Database>("a"));
  const auto seconds_for = [](const auto& work) {
    const Clock::time_point start = Clock::now();
    work();
    return std::chrono::duration<double>{Clock::now() - start}.count();
  };

  std::atomic<int> sent = 0;
  const auto client = [&] {
    for (int number = 0; (number = ++sent) <= load.count;) {
      manager.run([&](troth::Scope& tx) {
        tx.on(outbox).send("bench", std::string(100, 'x'), std::to_string(number % keys));
      });
    }
  };
  const double filling = seconds_for([&] {
    std::vector<std::future<void>> clients(static_cast<std::size_t>(load.clients));
    for (auto& each : clients) each = std::async(std::launch::async, client);
    for (auto& each : clients) each.get();
  });
  const double draining = seconds_for([&] {
    auto consumer = std::async(std::launch::async, consume, load.broker, "bench", load.count);
    outbox.relay_to(std::move(sink));
    consumer.get();
    outbox.drain(std::chrono::hours{1});
  });
  if (const troth::OutboxBacklog left = outbox.backlog(); left.waiting + left.parked > 0)
    throw troth::ResourceError{
        "messages are left\nhint: the broker must be up, and have a queue named bench"};

  rusage usage{};
  ::getrusage(RUSAGE_SELF, &usage);
  return fmt::format(
      R"({{"messages": {}, "fill_per_s": {:.0f}, "drain_per_s": {:.0f}, "seconds": {:.3f}, "peak_mib": {:.1f}}})",
      load.count, load.count / filling, load.count / draining, draining,
      static_cast<double>(usage.ru_maxrss) / 1024);
}

}  // namespace bench
