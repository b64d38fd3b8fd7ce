#pragma once

#include "tests/support/hooked_journal.hpp"
#include "tests/support/servers.hpp"

#include <troth/postgres.hpp>
#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <set>

namespace test {

/// Keeps what a manager logs, from level info up.
class LogBook {
 public:
  LogBook();
  [[nodiscard]] const std::shared_ptr<spdlog::logger>& logger() const { return logger_; }
  [[nodiscard]] std::string text() const;

 private:
  std::shared_ptr<spdlog::logger> logger_;
};

/// Two databases on two servers, a queue and a journal, and a manager over them once it is opened.
class World {
 public:
  explicit World(PostgresServer& server_a = PostgresServer::shared(0),
                 PostgresServer& server_b = PostgresServer::shared(1));
  ~World();

  /// Closes the manager that is open, first.
  void open();
  void close();
  [[nodiscard]] troth::Manager& manager();
  [[nodiscard]] HookedJournal& journal();
  [[nodiscard]] troth::Postgres& a() { return manager().get<troth::Postgres>("a"); }
  [[nodiscard]] troth::Postgres& b() { return manager().get<troth::Postgres>("b"); }
  [[nodiscard]] troth::Queue& events() { return manager().get<troth::Queue>("events"); }

  /// Inserts the key on both servers, and sends it to the queue.
  void write(troth::Scope& scope, int key);
  void commit(int key);
  /// What `commit(1)` throws.
  std::string failure_to_commit();
  static void insert(troth::Scope& scope, troth::Postgres& database, int key);
  /// Empties the queue.
  std::vector<int> drain();
  /// The keys, which must be the same in all three places. Empties the queue.
  std::vector<int> keys();
  [[nodiscard]] std::size_t prepared() { return db_a.prepared().size() + db_b.prepared().size(); }

  /// Leaves all three branches prepared, as a crash does just before or after the decision. Returns the id.
  std::string strand(int key, bool decided);

  /// Writes troth.toml for the real programs, and returns its path.
  std::string config(const std::string& more = "");
  /// The same for one of several instances, with a queue of its own or with none.
  std::string config_of(const std::string& instance, bool has_queue, const std::string& more = "");
  Finished command(std::vector<std::string> arguments, const std::string& input = "");
  /// Throws unless every id is everywhere exactly once, the printed ones among them, and nothing is prepared.
  void audit_bank(const std::vector<std::string>& printed);

  TemporaryFolder folder;
  Database db_a;
  Database db_b;
  std::string url_a = db_a.url();
  std::string url_b = db_b.url();
  LogBook log;
  troth::ManagerOptions options{.name = "test", .logger = log.logger()};
  troth::PoolOptions pool;
  troth::QueueOptions queue;
  /// If set, the journal is a shared one on "a", with this lease, and has no hooks.
  std::optional<troth::Duration> lease;

 private:
  HookedJournal* journal_ = nullptr;
  std::unique_ptr<troth::Manager> manager_;
  std::multiset<std::string> drained_;
};

}  // namespace test
