#include "tools/bench/workloads.hpp"

#include <CLI/CLI.hpp>

#include <iostream>

int main(int argc, char** argv) try {
  const std::map<std::string, std::string (*)(const bench::Load&)> workloads{
      {"empty", bench::empty},       {"transfer", bench::transfer},   {"single", bench::single},
      {"plain", bench::plain},       {"read-only", bench::read_only}, {"with-queue", bench::with_queue},
      {"recovery", bench::recovery}, {"receive", bench::receive},     {"relay", bench::relay},
      {"defer", bench::defer}};
  std::string workload;
  bench::Load load;
  double seconds = 5;
  CLI::App app{"Measures Troth through its public API, with default durability. The last line is JSON.",
               "bench"};
  app.add_option("workload", workload, "What to measure")->required()->check(CLI::IsMember(workloads));
  app.add_option("--config", load.config, "The config file")->required();
  app.add_option("--clients", load.clients, "Threads")->check(CLI::Range(1, 10'000));
  app.add_option("--seconds", seconds, "How long to run")->check(CLI::Range(0.0, 1e6));
  app.add_option("--count", load.count, "The backlog, for recovery, receive, relay and defer")
      ->check(CLI::PositiveNumber);
  app.add_option("--broker", load.broker, "For relay: the url of RabbitMQ");
  CLI::Option* deferred =
      app.add_flag("--deferred", load.deferred, "For transfer: send the statements with the prepare");
  app.add_flag("--batch", load.batch, "For transfer: defer the statements, and commit in batches")
      ->excludes(deferred);
  app.add_flag("--hot", load.hot, "For transfer: credit account 1 each time");
  app.add_option("--fail-one-in", load.fail_one_in,
                 "For a deferred or batched transfer: how often it debits no account, and so fails its count "
                 "of rows. "
                 "Those are not counted")
      ->check(CLI::Range(2, 1'000'000));
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }

  load.length = troth::Duration{static_cast<long>(seconds * 1000)};
  std::cout << workloads.at(workload)(load) << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << "bench: " << error.what() << '\n';
  return 2;
}
