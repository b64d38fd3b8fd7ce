#include "tests/support/catch.hpp"
#include "tests/support/child.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/rabbitmq.hpp"

#include <troth/asio.hpp>
#include <troth/fork.hpp>
#include <troth/inbox.hpp>
#include <troth/outbox.hpp>
#include <troth/rabbitmq.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>

#include <fcntl.h>

#include <future>
#include <map>

using namespace troth;
using test::Child;
namespace asio = boost::asio;
namespace fs = test::fs;

namespace {

using Calls = std::map<std::string, std::function<void()>>;

/// A line for each call that is not refused for the fork.
std::string not_refused(const Calls& calls) {
  std::string lines;
  for (const auto& [name, call] : calls) {
    try {
      call();
      lines += name + " worked\n";
    } catch (const IllegalState& error) {
      if (!Contains("belongs to process " + std::to_string(::getppid())).match(error.what()))
        lines += name + ": " + error.what() + "\n";
    }
  }
  return lines;
}

/// What the descriptors of a process lead to, for its sockets and Troth's locks.
std::set<std::string> sockets_and_locks(pid_t process) {
  std::set<std::string> found;
  std::error_code error;
  for (const auto& entry : fs::directory_iterator{"/proc/" + std::to_string(process) + "/fd", error}) {
    const std::string file = fs::read_symlink(entry, error);
    if (file.starts_with("socket:") || file.ends_with("/TROTH.lock") || file.ends_with("/LOCK"))
      found.insert(file);
  }
  return found;
}

/// Sends more than RocksDB can keep in memory, so that it needs its threads. Gives how many it got back.
std::string fill_and_drain(const fs::path& folder) {
  Manager manager{{}, rocksdb_journal(folder / "journal")};
  auto& queue = manager.add<Queue>("events", folder / "events");
  for (int i = 0; i < 40; ++i)
    manager.run([&](Scope& tx) { tx.on(queue).send("large", std::string(400'000, 'x')); });
  int count = 0;
  while (manager.run([&](Scope& tx) { return tx.on(queue).receive("large").has_value(); })) ++count;
  return std::to_string(count);
}

struct Parent : test::EitherDatabase {
  /// A sanitizer's allocator can stay locked in a child, so the other threads must be idle at the fork.
  void settle() { REQUIRE(manager().recover().clean()); }
};

}  // namespace

TEST_CASE_METHOD(Parent, "a child is refused the manager and the resources that it inherits", "[fork]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  if (!db_m) lease = 10s;
  Database& database = host();
  auto& outbox = manager().add<Outbox>("outbox", database);
  outbox.relay_to(callback_sink([](const OutboxMessage&) {}));
  std::optional<Inbox> inbox{std::in_place, database, "inbox"};
  manager().run([&](Scope& tx) {
    CHECK(inbox->admit(tx, "first"));
    tx.on(outbox).send("topic", "body");
    write(tx, 1);
  });
  REQUIRE(outbox.drain(30s));
  Queue& messages = events();
  const std::unique_ptr<Sink> sink = messages.sink();
  settle();

  Child child{[&] {
    const std::string lines = not_refused({
        {"run", [&] { manager().run([](Scope&) {}); }},
        {"begin", [&] { (void)manager().begin(); }},
        {"get", [&] { (void)a(); }},
        {"add", [&] { manager().add<Queue>("other", folder / "other"); }},
        {"status", [&] { (void)manager().status(); }},
        {"recover", [&] { manager().recover(); }},
        {"shutdown", [&] { manager().shutdown(0s); }},
        {"scan", [&] { block_on(database.scan({})); }},
        {"topics", [&] { (void)messages.topics(); }},
        {"deliver", [&] { (void)sink->deliver({}); }},
        {"relay_to", [&] { outbox.relay_to(messages.sink()); }},
        {"drain", [&] { outbox.drain(1s); }},
        {"backlog", [&] { (void)outbox.backlog(); }},
        {"retry", [&] { outbox.retry(); }},
        {"drop", [&] { outbox.drop("1"); }},
        {"prune", [&] { inbox->prune(); }},
    });
    const std::string message = message_of<IllegalState>([&] { commit(2); });
    inbox.reset();
    close();
    return lines + message;
  }};
  CHECK_THAT(child.said(),
             Catch::StartsWith("manager \"test\" belongs to process") && Contains("hint: fork first"));

  commit(3);
  manager().run([&](Scope& tx) { CHECK(!inbox->admit(tx, "first")); });
  CHECK(keys() == Keys{1, 3});
  CHECK(log.text().empty());
}

TEST_CASE_METHOD(Parent, "a child can neither use nor end a scope that was open at the fork", "[fork]") {
  settle();
  std::optional<Scope> tx{manager().begin({.name = "transfer"})};
  write(*tx, 1);
  Postgres& database = a();
  std::optional session{tx->on(database)};
  std::optional<Handoff> handoff{tx->hand_off()};
  std::optional unstarted{session->async_exec("INSERT INTO keys VALUES (2)")};
  bool was_called_back = false;
  tx->after_completion([&](Outcome) { was_called_back = true; });

  Child child{[&] {
    const std::string lines = not_refused({
        {"on", [&] { (void)tx->on(database); }},
        {"exec", [&] { session->exec("SELECT 1"); }},
        {"task", [&] { block_on(std::move(*unstarted)); }},
        {"savepoint", [&] { (void)tx->create_savepoint(); }},
        {"worker", [&] { handoff->run([](Scope&) {}); }},
        {"commit", [&] { tx->commit(); }},
        {"rollback", [&] { tx->rollback(); }},
    });
    handoff.reset();
    session.reset();
    tx.reset();
    close();
    return lines + (was_called_back ? "a callback ran" : "");
  }};
  CHECK(child.said().empty());

  handoff.reset();
  tx->commit();
  CHECK(keys() == Keys{1});
  CHECK(command({"status"}).status == 0);
  CHECK(fs::is_socket(folder / "journal/control.sock"));
}

TEST_CASE_METHOD(Parent, "a child that goes on from a body or a commit takes no step of it", "[fork]") {
  const auto place = GENERATE(as<std::string>{}, "body", "body that throws", "before_commit", "decision");
  settle();
  pid_t child = -1;
  int status = -1;
  const auto fork_in = [&](const std::string& here) {
    if (here != place) return;
    child = ::fork();
    if (child == 0) {
      ::alarm(60);
    } else {
      ::waitpid(child, &status, 0);
    }
  };
  journal().after_decision = [&](const Decision&) { fork_in("decision"); };
  std::string error;
  try {
    manager().run({.retry = {.attempts = 3}}, [&](Scope& tx) {
      write(tx, 1);
      tx.before_commit([&] { fork_in("before_commit"); });
      fork_in("body");
      fork_in("body that throws");
      if (child == 0 && place == "body that throws") throw Declined{};
    });
  } catch (const std::exception& thrown) {
    error = thrown.what();
  }
  if (child == 0)
    ::_exit(Contains(place == "body that throws" ? "declined" : "after a fork").match(error) ? 0 : 1);
  CHECK(status == 0);
  CHECK(error.empty());
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Parent, "a child does not resume or undo a coroutine's transaction", "[fork]") {
  settle();
  auto loop = std::make_unique<asio::io_context>();
  const Event go;
  bool is_waiting = false;
  const auto pause = [&]() -> Task<> {
    is_waiting = true;
    co_await wait({.event = &go});
  };
  const auto body = [&](Scope& tx) -> asio::awaitable<void> {
    co_await tx.on(a()).async_exec("INSERT INTO keys VALUES (1)");
    co_await pause();
  };
  const auto transfer = [&]() -> asio::awaitable<void> { co_await async_run(manager(), body); };
  asio::co_spawn(*loop, transfer(), asio::detached);
  while (!is_waiting) loop->run_one();

  const bool resumes = GENERATE(false, true);
  Child child{[&] {
    loop->notify_fork(asio::io_context::fork_child);
    go.set();
    const std::string lines = resumes ? not_refused({{"the loop", [&] { loop->run(); }}}) : "";
    loop.reset();
    return lines;
  }};
  CHECK(child.said().empty());
  go.set();
  loop->run();
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(Parent, "a child holds none of its parent's locks or sockets", "[fork]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  if (db_m) lease = 10s;
  const std::set<std::string> the_tests_own = sockets_and_locks(::getpid());
  Database& database = host();
  settle();
  std::optional<Scope> tx{manager().begin()};
  tx->on(database).exec("SELECT 1");
  tx->on(b()).lend().exec("SELECT 1");
  REQUIRE(sockets_and_locks(::getpid()).size() >= the_tests_own.size() + 6);

  const Child helper{[] { return std::to_string(::pause()); }};
  CHECK(eventually([&] { return sockets_and_locks(helper.id()) == the_tests_own; }, 5s));
  for (const auto& entry : fs::directory_iterator{"/proc/self/fd"}) {
    std::error_code error;
    const std::string file = fs::read_symlink(entry, error);
    if (file.starts_with("socket:") && !the_tests_own.contains(file))
      CHECK(::fcntl(std::stoi(entry.path().filename()), F_GETFD) == FD_CLOEXEC);
  }
  tx.reset();
  open();
  commit(1);
  CHECK(keys() == Keys{1});
}

TEST_CASE("a child neither holds, uses nor closes the connection to a broker", "[rabbitmq][fork]") {
  const test::RabbitMqServer broker{{}};
  broker.declare("topic");
  const std::set<std::string> the_tests_own = sockets_and_locks(::getpid());
  std::unique_ptr<Sink> sink = rabbitmq_sink(broker.url());
  const std::vector<OutboxMessage> messages{{.id = "1", .topic = "topic"}};
  REQUIRE(sink->deliver(messages).at(0) == nullptr);
  const std::set<std::string> connected = sockets_and_locks(::getpid());

  Child child{[&] {
    const std::string lines = not_refused({{"deliver", [&] { (void)sink->deliver(messages); }}});
    const bool holds_one = sockets_and_locks(::getpid()) != the_tests_own;
    sink.reset();
    return lines + (holds_one ? "it holds a socket" : "");
  }};
  CHECK(child.said().empty());
  CHECK(sink->deliver(messages).at(0) == nullptr);
  CHECK(sockets_and_locks(::getpid()) == connected);
}

TEST_CASE("a child can open a manager of its own", "[fork]") {
  const test::TemporaryFolder parents;
  const test::TemporaryFolder own;
  const auto parent_is = GENERATE(as<std::string>{}, "closed", "open", "closed after the fork");
  REQUIRE(fill_and_drain(parents.path()) == "40");
  std::unique_ptr<Journal> journal;
  if (parent_is != "closed") journal = rocksdb_journal(parents / "journal");

  // The child waits for a folder's lock as any process does.
  Child child{[&] { return fill_and_drain(parent_is == "open" ? own.path() : parents.path()); }};
  if (parent_is != "open") journal.reset();
  CHECK(child.said() == "40");
}

TEST_CASE("a child is refused a journal that was opened before the fork", "[fork]") {
  const test::TemporaryFolder folder;
  std::unique_ptr<Journal> journal = rocksdb_journal(folder.path());
  Child child{[&] {
    return message_of<IllegalState>([&] { const Manager manager{{}, std::move(journal)}; });
  }};
  CHECK_THAT(child.said(), Contains("journal " + quote(folder.path().native()) + " belongs to process"));
  CHECK(block_on(journal->runs()).empty());
}

TEST_CASE("forked workers have runs of their own, also after they close what they inherited", "[fork]") {
  const test::TemporaryFolder folder;
  block_on(sleep_for(1ms));
  const auto work = [&](const char* name) {
    ::closefrom(3);
    std::vector<int> files;
    while (files.size() < 200) files.push_back(::open("/dev/zero", O_RDONLY));
    Manager manager{{}, rocksdb_journal(folder / name)};
    block_on(sleep_for(1ms));
    for (const int file : files) {
      if (fs::read_symlink("/proc/self/fd/" + std::to_string(file)) != "/dev/zero")
        return std::string{"a file was closed"};
    }
    return manager.run([](Scope& tx) { return tx.id(); });
  };
  const std::string first = Child{[&] { return work("first"); }}.said();
  const std::string second = Child{[&] { return work("second"); }}.said();
  CHECK(parse_transaction_id(first).value().run != parse_transaction_id(second).value().run);
}

TEST_CASE_METHOD(Parent, "a child that returns from main ends, and leaves its parent whole", "[fork]") {
  fs::create_directory(folder / "store");
  const std::string file =
      config("[resources.x]\ntype = 'xa'\nlibrary = '" + test::program("libtest_switch.so").string() +
             "'\nsymbol = 'test_switch'\nopen = '" + (folder / "store").string() + "'\n");
  test::Process subject{{test::program("fork_subject"), file}};
  REQUIRE(eventually([&] { return Contains("its status").match(subject.out()) || !subject.is_running(); }));
  CHECK(subject.out() == "the child ends\nits status was 7\n");
  CHECK(test::lines_after("close", test::read_file(folder / "store/calls")).empty());
  CHECK(command({"status"}).status == 0);
  subject.close_input();
  CHECK(subject.wait() == 0);
  CHECK(subject.err().empty());
  CHECK(db_a.keys() == Keys{1, 2});
  CHECK(drain() == Keys{1, 2});
}

TEST_CASE("only the file that was marked is kept from a child", "[fork]") {
  const int kept = ::open("/dev/zero", O_RDONLY);
  const int reused = ::open("/dev/zero", O_RDONLY);
  const int released = ::open("/dev/zero", O_RDONLY);
  const Uninherited one{kept};
  const Uninherited two{reused};
  (void)Uninherited{released};
  const int other = ::open("/dev/full", O_RDONLY);
  ::dup2(other, reused);

  const auto files = [&] {
    std::string names;
    for (const int file : {kept, reused, released})
      names += fs::read_symlink("/proc/self/fd/" + std::to_string(file)).string() + " ";
    return names;
  };
  CHECK(Child{files}.said() == "/dev/null /dev/full /dev/zero ");
  CHECK(files() == "/dev/zero /dev/full /dev/zero ");
  for (const int file : {kept, reused, released, other}) ::close(file);
}

TEST_CASE("a fork waits for a pause, and is counted", "[fork]") {
  const std::uint64_t before = fork_count();
  std::atomic<bool> has_ended = false;
  std::future<std::string> forked;
  {
    const ForkPause pause;
    forked = std::async(std::launch::async,
                        [&] { return Child{[&] { return has_ended ? "after" : "during"; }}.said(); });
    CHECK(forked.wait_for(200ms) == std::future_status::timeout);
    const ForkPause inner;
    has_ended = true;
  }
  CHECK(forked.get() == "after");
  CHECK(fork_count() == before + 1);
}
