#include "tests/support/node.hpp"

#include <troth/postgres_journal.hpp>

namespace test {

using namespace std::chrono_literals;

Node::Node(std::string application, int server)
    : Node(std::move(application), std::make_shared<Database>(PostgresServer::shared(server))) {}

Node::Node(std::string application, std::shared_ptr<Database> shared)
    : name(std::move(application)), database(std::move(shared)) {}

Node::~Node() = default;

std::unique_ptr<Node> Node::replica() {
  std::unique_ptr<Node> other{new Node{name, database}};
  other->urls = urls;
  other->is_shared = is_shared = true;
  return other;
}

void Node::calls(Node& other, int through) {
  urls[other.name] = "http://127.0.0.1:" + std::to_string(through != 0 ? through : other.port);
}

void Node::open() {
  close();
  std::unique_ptr<troth::Journal> journal;
  if (is_shared) {
    journal = troth::postgres_journal(database->url(), {"db", 2s});
  } else {
    journal = std::make_unique<HookedJournal>(troth::rocksdb_journal(folder / "journal"));
  }
  journal_ = dynamic_cast<HookedJournal*>(journal.get());
  auto opened = std::make_unique<troth::Manager>(options, std::move(journal));
  opened->add<troth::Postgres>("db", url);
  for (const auto& [other, address] : urls) opened->add<troth::Service>(other, address, calling);
  if (add_more) add_more(*opened);
  if (options.background_recovery) troth::serve(*opened, serving);
  manager_ = std::move(opened);
}

troth::Manager& Node::manager() {
  if (!manager_) open();
  return *manager_;
}

HookedJournal& Node::journal() {
  if (!manager_) open();
  return *journal_;
}

void Node::insert(int key) { World::insert(manager().current(), db(), key); }

troth::Service::Call Node::begin_call(const Node& other) {
  return manager().current().on(manager().get<troth::Service>(other.name)).call();
}

void Node::call(Node& other, const std::function<void(troth::Scope&)>& body) {
  const troth::Service::Call begun = begin_call(other);
  begun.returned(other.manager().join(begun.token(), body).text());
}

void Node::commit(Node& other, int key) {
  manager().run([&](troth::Scope& /*tx*/) {
    insert(key);
    call(other, [&](troth::Scope& /*part*/) { other.insert(key); });
  });
}

std::string Node::strand(Node& other, int key, bool decided) {
  const bool background = std::exchange(options.background_recovery, false);
  open();
  options.background_recovery = background;
  (decided ? journal_->after_decision : journal_->before_decision) = [](const troth::Decision&) {
    throw std::runtime_error{"crash"};
  };
  try {
    commit(other, key);
  } catch (const troth::InDoubt& error) {
    close();
    return error.transaction();
  }
  throw std::logic_error{"the transaction was not stranded"};
}

int Node::working() const {
  return database->sql.count(
      "pg_stat_activity WHERE datname = current_database() AND application_name ~ 'troth' AND backend_xid IS "
      "NOT NULL");
}

std::string Node::config() {
  std::string text = "name = '" + name + "'\n";
  text += is_shared ? "journal = {resource = 'db', lease = '2s'}\n" : "journal = {path = 'journal'}\n";
  text += "serve = {listen = '" + serving.listen + "', secret = '" + secret + "'}\n";
  text += "resources.db = {type = 'postgres', url = '" + database->url() + "'}\n";
  for (const auto& [other, address] : urls)
    text.append("resources." + other)
        .append(" = {type = 'service', url = '" + address)
        .append("', secret = '" + secret + "'}\n");
  write_file(folder / "troth.toml", text);
  return folder / "troth.toml";
}

Finished Node::command(std::vector<std::string> arguments) {
  arguments.insert(arguments.begin(), program("troth"));
  arguments.insert(arguments.end(), {"--config", config()});
  return run(std::move(arguments));
}

}  // namespace test
