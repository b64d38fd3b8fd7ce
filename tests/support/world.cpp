#include "tests/support/world.hpp"

#include <troth/postgres_journal.hpp>

#include <spdlog/logger.h>
#include <spdlog/sinks/ringbuffer_sink.h>

#include <algorithm>

namespace test {
namespace {

using Sink = spdlog::sinks::ringbuffer_sink_mt;

void require(bool holds, const std::string& what) {
  if (!holds) throw std::runtime_error{"the audit failed: " + what};
}

}  // namespace

LogBook::LogBook() : logger_(std::make_shared<spdlog::logger>("test", std::make_shared<Sink>(1000))) {}

std::string LogBook::text() const {
  std::string text;
  for (const std::string& line : static_cast<Sink&>(*logger_->sinks().front()).last_formatted()) text += line;
  return text;
}

World::World(PostgresServer& server_a, PostgresServer& server_b) : db_a(server_a), db_b(server_b) {}
World::~World() = default;

void World::open() {
  close();
  std::unique_ptr<troth::Journal> journal;
  if (lease) {
    journal = troth::postgres_journal(url_a, {"a", *lease});
  } else {
    journal = std::make_unique<HookedJournal>(troth::rocksdb_journal(folder / "journal"));
  }
  journal_ = dynamic_cast<HookedJournal*>(journal.get());
  manager_ = std::make_unique<troth::Manager>(options, std::move(journal));
  manager_->add<troth::Postgres>("a", url_a, pool);
  manager_->add<troth::Postgres>("b", url_b, pool);
  manager_->add<troth::Queue>("events", folder / "events", queue);
}

void World::close() { manager_.reset(); }

troth::Manager& World::manager() {
  if (!manager_) open();
  return *manager_;
}

HookedJournal& World::journal() {
  if (!manager_) open();
  return *journal_;
}

std::string World::failure_to_commit() {
  try {
    commit(1);
    return "it committed";
  } catch (const std::exception& error) {
    return error.what();
  }
}

void World::insert(troth::Scope& scope, troth::Postgres& database, int key) {
  scope.on(database).exec("INSERT INTO keys VALUES ($1)", key);
}

void World::write(troth::Scope& scope, int key) {
  insert(scope, a(), key);
  insert(scope, b(), key);
  scope.on(events()).send("keys", std::to_string(key));
}

void World::commit(int key) {
  manager().run([&](troth::Scope& scope) { write(scope, key); });
}

std::vector<int> World::drain() {
  return manager().run([&](troth::Scope& scope) {
    std::vector<int> keys;
    while (const auto message = scope.on(events()).receive("keys")) keys.push_back(std::stoi(message->body));
    return keys;
  });
}

std::vector<int> World::keys() {
  std::vector<int> keys = drain();
  std::sort(keys.begin(), keys.end());
  require(db_a.keys() == db_b.keys(), "the servers differ");
  require(db_a.keys() == keys, "the queue differs from the servers");
  return keys;
}

std::string World::strand(int key, bool decided) {
  const bool background = std::exchange(options.background_recovery, false);
  open();
  options.background_recovery = background;
  (decided ? journal_->after_decision : journal_->before_decision) = [](const troth::Decision&) {
    throw std::runtime_error{"crash"};
  };
  try {
    manager().run({.name = "transfer"}, [&](troth::Scope& scope) { write(scope, key); });
  } catch (const troth::InDoubt& error) {
    close();
    return error.transaction();
  }
  throw std::logic_error{"the transaction was not stranded"};
}

std::string World::config(const std::string& more) { return config_of("", true, more); }

std::string World::config_of(const std::string& instance, bool has_queue, const std::string& more) {
  std::string text = "name = 'test'\n[journal]\n";
  text +=
      lease ? "resource = 'a'\nlease = '" + std::to_string(lease->count()) + "ms'\n" : "path = 'journal'\n";
  text += "[resources.a]\ntype = 'postgres'\nurl = '" + url_a + "'\n";
  text += "[resources.b]\ntype = 'postgres'\nurl = '" + url_b + "'\n";
  if (has_queue) text += "[resources.events]\ntype = 'queue'\npath = 'events'\n";
  fs::create_directories(folder / instance);
  write_file(folder / instance / "troth.toml", text + more);
  return folder / instance / "troth.toml";
}

Finished World::command(std::vector<std::string> arguments, const std::string& input) {
  if (!fs::exists(folder / "troth.toml")) config();
  arguments.insert(arguments.begin(), program("troth"));
  arguments.insert(arguments.end(), {"--config", folder / "troth.toml"});
  return run(std::move(arguments), input);
}

void World::audit_bank(const std::vector<std::string>& printed) {
  require(prepared() == 0, "a branch is still prepared");
  const Finished drain = run({program("bank"), "--config", folder / "troth.toml", "--drain"});
  require(drain.status == 0, drain.err);
  for (const std::string& id : lines_after("received ", drain.out)) drained_.insert(id);
  for (Database* database : {&db_a, &db_b}) {
    const std::vector<std::string> ids = database->sql("SELECT id FROM transfers");
    require(drained_ == std::multiset<std::string>{ids.begin(), ids.end()},
            "the queue differs from " + database->name);
  }
  for (const std::string& id : printed) require(drained_.contains(id), id + " was printed, and is lost");
}

}  // namespace test
