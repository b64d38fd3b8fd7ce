// With TROTH_CONFIG, a manager in a global commits before, in and after main. With "FILE crash", the process
// dies of the first message of topic "jobs".

#include <troth/config.hpp>
#include <troth/postgres.hpp>
#include <troth/queue.hpp>

#include <csignal>
#include <cstdlib>

namespace {

// It is made first, and so is destroyed after all that opening the manager brings to life.
std::unique_ptr<troth::Manager> manager;

void commit(int key) {
  manager->run([&](troth::Scope& tx) {
    for (auto* database : manager->resources<troth::Postgres>())
      tx.on(*database).exec("INSERT INTO keys VALUES ($1)", key);
    static_cast<void>(tx.on(manager->get<troth::Queue>("events")).receive("none"));
    tx.on(manager->get<troth::Queue>("events")).send("keys", std::to_string(key));
  });
}

struct Last {
  ~Last() {
    if (manager) commit(3);
  }
} last;

struct First {
  First() {
    const char* file = std::getenv("TROTH_CONFIG");  // NOLINT(concurrency-mt-unsafe)
    if (file == nullptr) return;
    manager = std::make_unique<troth::Manager>(troth::open(file));
    commit(1);
  }
} first;

}  // namespace

int main(int argc, char** argv) {
  if (argc == 1) {
    commit(2);
    // RocksDB is still flushing these when the process exits.
    for (int i = 0; i < 2; ++i) {
      manager->run([](troth::Scope& tx) {
        tx.on(manager->get<troth::Queue>("events")).send("ballast", std::string(std::size_t{3} << 20U, 'x'));
      });
    }
    return 0;
  }
  troth::Manager own = troth::open(argv[1]);
  own.run([&](troth::Scope& tx) {
    if (tx.on(own.get<troth::Queue>("events")).receive("jobs")) std::raise(SIGKILL);
  });
}
