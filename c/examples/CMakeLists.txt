cmake_minimum_required(VERSION 3.16)
project(tilio_examples LANGUAGES CXX)

find_package(tilio REQUIRED)

add_executable(odometry odometry.cpp)
target_compile_features(odometry PRIVATE cxx_std_17)
target_link_libraries(odometry PRIVATE tilio::tilio)
