// Writes one fresh id to every database, queue and outbox of a config file, in one transaction, over and
// over. Kill it at any moment: after recovery, each id is everywhere or nowhere.

#include <troth/database.hpp>
#include <troth/outbox.hpp>
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include <atomic>
#include <iostream>
#include <mutex>
#include <thread>

namespace {

using namespace std::chrono_literals;

void print(std::ostream& stream, const std::string& line) {
  static std::mutex mutex;
  const std::lock_guard lock{mutex};
  stream << line + '\n' << std::flush;
}

bool is_postgres(const troth::Database& database) { return database.dialect() == troth::Dialect::postgres; }

class Bank {
 public:
  Bank(troth::Manager& manager, bool batch)
      : manager_(manager),
        batch_(batch),
        databases_(manager.resources<troth::Database>()),
        queues_(manager.resources<troth::Queue>()),
        outboxes_(manager.resources<troth::Outbox>()) {}

  void serve_until(troth::Deadline deadline) {
    while (troth::Deadline::clock::now() < deadline) {
      try {
        if (!has_tables_) create_tables();
        print(std::cout, "committed " + manager_.run({.name = "transfer", .batch = batch_},
                                                     [&](troth::Scope& tx) { return transfer(tx); }));
      } catch (const std::exception& error) {
        print(std::cerr, "failed: " + troth::printable(error.what()));
        has_tables_ = false;
        std::this_thread::sleep_for(50ms);
      }
    }
  }

  void relay() {
    for (troth::Outbox* outbox : outboxes_) {
      if (!outbox->drain(60s))
        print(std::cerr, "failed: messages still wait in " + troth::quote(outbox->name()));
    }
  }

  void drain() {
    for (troth::Queue* queue : queues_) {
      for (const std::string& topic : queue->topics()) {
        for (bool more = true; more;) {
          const auto ids = manager_.run([&](troth::Scope& tx) { return receive_some(tx.on(*queue), topic); });
          for (const std::string& id : ids) print(std::cout, "received " + troth::printable(id));
          more = !ids.empty();
        }
      }
    }
  }

  void create_tables() {
    const std::lock_guard lock{creating_};
    if (has_tables_) return;
    for (troth::Database* database : databases_) {
      // It looks first, because the user may have no right to create one. On MariaDB, DDL needs a scope with
      // no transaction.
      manager_.run({.propagation = troth::Propagation::never}, [&](troth::Scope& scope) {
        const char* look = is_postgres(*database) ? "SELECT WHERE to_regclass('transfers') IS NOT NULL"
                                                  : "SHOW TABLES LIKE 'transfers'";
        if (scope.on(*database).exec(look).empty())
          scope.on(*database).exec("CREATE TABLE IF NOT EXISTS transfers (id varchar(80) PRIMARY KEY)");
      });
    }
    has_tables_ = true;
  }

 private:
  std::string transfer(troth::Scope& tx) {
    std::string id = tx.id();
    for (troth::Database* database : databases_) {
      const char* insert = is_postgres(*database) ? "INSERT INTO transfers (id) VALUES ($1)"
                                                  : "INSERT INTO transfers (id) VALUES (?)";
      if (batch_) {
        tx.on(*database).defer(troth::Rows{1}, insert, id);
      } else {
        tx.on(*database).exec(insert, id);
      }
    }
    for (troth::Queue* queue : queues_) tx.on(*queue).send("transfers", id);
    for (troth::Outbox* outbox : outboxes_) tx.on(*outbox).send("transfers", id);
    return id;
  }

  static std::vector<std::string> receive_some(const troth::Queue::Session& queue, const std::string& topic) {
    std::vector<std::string> bodies;
    while (bodies.size() < 500) {
      std::optional<troth::Message> message = queue.receive(topic);
      if (!message) break;
      bodies.push_back(std::move(message->body));
    }
    return bodies;
  }

  troth::Manager& manager_;
  bool batch_;
  std::vector<troth::Database*> databases_;
  std::vector<troth::Queue*> queues_;
  std::vector<troth::Outbox*> outboxes_;
  std::mutex creating_;
  std::atomic<bool> has_tables_ = false;
};

}  // namespace

int main(int argc, char** argv) try {
  std::string config;
  int clients = 1;
  double seconds = 1;
  bool batch = false;
  bool drain = false;
  CLI::App app{"Commits transfers across every resource of a config file.", "bank"};
  app.add_option("--config", config, "The config file")->required();
  app.add_option("--clients", clients, "Threads that commit. With 0, it only recovers and relays")
      ->check(CLI::Range(0, 10'000));
  app.add_option("--seconds", seconds, "How long to run")->check(CLI::Range(0.0, 1e9));
  app.add_flag("--batch", batch, "Defer the inserts, and commit in batches");
  app.add_flag("--drain", drain, "Receive and print every message instead");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }

  troth::Manager manager = troth::open(config);
  Bank bank{manager, batch};
  if (!drain) {
    const troth::Deadline deadline = troth::after(troth::Duration{static_cast<long>(seconds * 1000)});
    std::vector<std::jthread> threads;
    for (int i = 0; i < clients; ++i) threads.emplace_back([&] { bank.serve_until(deadline); });
    std::this_thread::sleep_until(deadline);
  }
  // The background would recover too, but this program is about to end.
  try {
    if (manager.recover().clean()) bank.create_tables();
  } catch (const std::exception& error) {
    print(std::cerr, "failed: " + troth::printable(error.what()));
  }
  bank.relay();
  if (drain) bank.drain();
  return 0;
} catch (const std::exception& error) {
  std::cerr << "bank: " << error.what() << '\n';
  return 2;
}
