// Checks the Files resource with the adapter kit, and then commits a file together with a message.

#include "files.hpp"

#include <troth/queue.hpp>
#include <troth/testing.hpp>
#include <troth/troth.hpp>

#include <iostream>

namespace fs = std::filesystem;

namespace {

std::vector<std::string> check_files(const fs::path& folder) {
  // [kit]
  troth::testing::Subject subject;
  subject.add = [&](troth::Manager& manager, const std::string& name) { manager.add<Files>(name, folder); };
  subject.write = [](troth::Manager& manager, const std::string& name, int key) {
    manager.current().on(manager.get<Files>(name)).write(std::to_string(key), "a test");
  };
  subject.read = [&](troth::Manager& /*manager*/, const std::string& /*name*/) {
    std::vector<int> keys;
    for (const auto& file : fs::directory_iterator{folder}) {
      if (file.is_regular_file()) keys.push_back(std::stoi(file.path().filename()));
    }
    return keys;
  };
  return troth::testing::check_resource(subject);
  // [end]
}

}  // namespace

int main(int argc, char** argv) {
  const fs::path data = argc > 1 ? argv[1] : "custom-data";
  fs::remove_all(data / "kit");
  const std::vector<std::string> breaches = check_files(data / "kit");
  for (const std::string& breach : breaches) std::cerr << breach << '\n';
  if (!breaches.empty()) return 1;

  troth::Manager manager{{.name = "billing"}, troth::rocksdb_journal(data / "journal")};
  auto& invoices = manager.add<Files>("invoices", data / "invoices");
  auto& events = manager.add<troth::Queue>("events", data / "events");
  manager.run([&](troth::Scope& tx) {
    tx.on(invoices).write("1042.txt", "3 kg of tea\n");
    tx.on(events).send("invoiced", "1042.txt");
  });
  std::cout << "wrote " << fs::file_size(data / "invoices/1042.txt") << " bytes\n";
}
