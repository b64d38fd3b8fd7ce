#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <future>

using namespace troth;

namespace {

struct OneQueue {
  OneQueue() { reopen(); }

  void reopen() {
    manager.reset();
    manager.emplace(ManagerOptions{.logger = log.logger()}, rocksdb_journal(folder / "journal"));
    queue = &manager->add<Queue>("queue", folder / "queue",
                                 QueueOptions{.max_deliveries = 3, .max_message_bytes = 1000});
  }
  void send(const std::string& topic, const Strings& bodies) {
    manager->run([&](Scope& tx) {
      for (const std::string& body : bodies) tx.on(*queue).send(topic, body);
    });
  }
  Strings drain(const std::string& topic) {
    return manager->run([&](Scope& tx) {
      Strings bodies;
      while (const auto message = tx.on(*queue).receive(topic)) bodies.push_back(message->body);
      return bodies;
    });
  }
  Message peek(const std::string& topic) {
    Scope tx = manager->begin();
    return tx.on(*queue).receive(topic).value();
  }

  test::TemporaryFolder folder;
  test::LogBook log;
  std::optional<Manager> manager;
  Queue* queue = nullptr;
};

}  // namespace

TEST_CASE_METHOD(OneQueue, "messages keep their order, topic and bytes across a restart", "[queue]") {
  const std::string binary{"\0\xff\n", 3};
  send("t", {"1", binary, ""});
  send("t2", {"other"});
  send(binary, {"odd"});
  reopen();
  send("t", {"4"});
  CHECK(queue->topics() == Strings{"t", "t2", binary});
  CHECK(drain("t") == Strings{"1", binary, "", "4"});
  CHECK(drain(binary) == Strings{"odd"});
  reopen();
  CHECK(queue->topics() == Strings{"t2"});
}

TEST_CASE_METHOD(OneQueue, "a rolled-back receive returns to its place with a count, and then goes dead",
                 "[queue]") {
  send("t", {"poison", "good"});
  CHECK(peek("t").deliveries == 1);
  CHECK(peek("t").deliveries == 2);
  reopen();
  CHECK(peek("t").deliveries == 3);
  CHECK(drain("t") == Strings{"good"});
  for (int i = 0; i < 4; ++i) CHECK(peek("t.dead").body == "poison");
  CHECK_THAT(log.text(), Contains("moves to topic \"t.dead\""));
}

TEST_CASE_METHOD(OneQueue, "a nested rollback undoes its sends and receives", "[queue]") {
  send("t", {"1", "2", "3"});
  manager->run([&](Scope& tx) {
    CHECK(tx.on(*queue).receive("t")->body == "1");
    manager->run({.propagation = Propagation::nested}, [&](Scope& inner) {
      CHECK(inner.on(*queue).receive("t")->body == "2");
      inner.on(*queue).send("t", "undone");
      inner.set_rollback_only();
    });
    tx.on(*queue).send("t", "4");
  });
  CHECK(drain("t") == Strings{"2", "3", "4"});
}

TEST_CASE_METHOD(OneQueue, "a receive waits for a commit, and gives up at its timeout", "[queue]") {
  const auto receive = [&](Duration patience) {
    return manager->run([&](Scope& tx) { return tx.on(*queue).receive("t", patience); });
  };
  Scope sender = manager->begin();
  sender.on(*queue).send("t", "late");
  auto patient = std::async(std::launch::async, receive, Duration::max());
  CHECK(!std::async(std::launch::async, receive, 30ms).get());
  sender.commit();
  CHECK(patient.get()->body == "late");
}

TEST_CASE_METHOD(OneQueue, "many consumers each get a message that no other gets", "[queue]") {
  std::atomic<int> left = 400;
  const auto consume = [&] {
    Strings bodies;
    while (left > 0) {
      const auto message = manager->run([&](Scope& tx) { return tx.on(*queue).receive("t", 10ms); });
      if (!message) continue;
      bodies.push_back(message->body);
      --left;
    }
    return bodies;
  };
  std::vector<std::future<Strings>> consumers(4);
  for (auto& consumer : consumers) consumer = std::async(std::launch::async, consume);
  std::vector<std::jthread> producers(4);
  for (std::size_t p = 0; p < 4; ++p) {
    producers[p] = std::jthread{[&, p] {
      for (std::size_t i = 0; i < 100; ++i) send("t", {std::to_string(p * 100 + i)});
    }};
  }
  std::set<std::string> received;
  for (auto& consumer : consumers) {
    for (const std::string& body : consumer.get()) CHECK(received.insert(body).second);
  }
  CHECK(received.size() == 400);
}

TEST_CASE_METHOD(OneQueue, "a bad topic, a long body and a read-only scope are refused at the call",
                 "[queue]") {
  CHECK_THAT(message_of<IllegalState>([&] { send("", {"x"}); }), Contains("1 to 255"));
  CHECK_THAT(message_of<IllegalState>([&] { send("t", {std::string(1001, 'x')}); }),
             Contains("max_message_bytes"));
  CHECK_THROWS_AS(manager->run({.read_only = true}, [&](Scope& tx) { tx.on(*queue).send("t", "x"); }),
                  IllegalState);
  CHECK(queue->topics().empty());
}
