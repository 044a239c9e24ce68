cmake_minimum_required(VERSION 3.20.6...3.22.6 FATAL_ERROR)

project(InvTag)

# OWNER stands for the account that publishes the repository, here and in InvTag.json.
set(EXTENSION_HOMEPAGE "https://github.com/OWNER/SlicerInvTag#readme")
set(EXTENSION_ICONURL "https://raw.githubusercontent.com/OWNER/SlicerInvTag/main/Resources/Icons/InvTagSlicer.png")
set(EXTENSION_SCREENSHOTURLS "https://raw.githubusercontent.com/OWNER/SlicerInvTag/main/docs/images/slicer-overlays.jpg")
set(EXTENSION_CONTRIBUTORS "The InvTag contributors")
set(EXTENSION_DESCRIPTION "Turns tagged MRI into a sharp, tag-free cine with its motion and strain. For research only.")
set(EXTENSION_DEPENDS "NA")
set(EXTENSION_README_FILE "${CMAKE_CURRENT_SOURCE_DIR}/README.md")
set(EXTENSION_LICENSE_FILE "${CMAKE_CURRENT_SOURCE_DIR}/LICENSE")

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

add_subdirectory(InvTagSlicer)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
