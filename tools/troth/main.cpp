#include <troth/command.hpp>

int main(int argc, char** argv) { return troth::command_main(argc, argv); }
