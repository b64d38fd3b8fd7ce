#pragma once

#include "tests/support/open_port.hpp"
#include "tests/support/world.hpp"

#include <troth/serve.hpp>
#include <troth/service.hpp>

#include <map>

namespace test {

inline const std::string secret = "0123456789abcdef0123456789abcdef";

/// One instance of an application that serves: a database "db", a journal, and a manager once it is opened.
class Node {
 public:
  explicit Node(std::string application, int server = 0);
  /// A second instance on the same database. Both then have a shared journal there.
  [[nodiscard]] std::unique_ptr<Node> replica();
  ~Node();

  /// Adds a resource of the other's name, from the next opening on. It is reached through `port`, if given.
  void calls(Node& other, int port = 0);

  void open();
  void close() { manager_.reset(); }
  [[nodiscard]] troth::Manager& manager();
  [[nodiscard]] HookedJournal& journal();
  [[nodiscard]] troth::Postgres& db() { return manager().get<troth::Postgres>("db"); }

  /// In this thread's current scope.
  void insert(int key);
  [[nodiscard]] troth::Service::Call begin_call(const Node& other);
  /// Runs the body in the other, and takes the receipt.
  void call(Node& other, const std::function<void(troth::Scope&)>& body);
  /// Inserts the key here and there, in one transaction.
  void commit(Node& other, int key);
  /// Leaves both prepared, as a crash of this one does just before or after its decision. Returns the id.
  std::string strand(Node& other, int key, bool decided);

  [[nodiscard]] std::vector<int> keys() const { return database->keys(); }
  [[nodiscard]] std::size_t prepared() const { return database->prepared().size(); }
  /// The sessions that have a transaction open.
  [[nodiscard]] int working() const;
  [[nodiscard]] std::vector<troth::Decision> decisions() { return block_on(journal().decisions()); }

  /// Writes troth.toml for the real programs, and returns its path.
  std::string config();
  Finished command(std::vector<std::string> arguments);

  std::string name;
  int port = free_port();
  TemporaryFolder folder;
  std::shared_ptr<Database> database;
  std::string url = database->url();
  LogBook log;
  troth::ManagerOptions options{.name = name, .logger = log.logger()};
  troth::ServeOptions serving{.listen = "127.0.0.1:" + std::to_string(port), .secret = secret};
  troth::ServiceOptions calling{.secret = secret};
  std::map<std::string, std::string> urls;  ///< Of the services that it calls.
  bool is_shared = false;
  /// Runs at each opening, before the port opens.
  std::function<void(troth::Manager&)> add_more;

 private:
  Node(std::string application, std::shared_ptr<Database> shared);

  HookedJournal* journal_ = nullptr;
  std::unique_ptr<troth::Manager> manager_;
};

}  // namespace test
